"""Coefficients that several series share, or whose priors they share.

`structure` proves that a model has them, from its `effects` and the `regressions` that its series
are. `whitening` binds each series to a filter, and `move` draws the coefficients.
"""
