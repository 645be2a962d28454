"""The tasks that run after a fit.

`loop` runs them for each draw and each series. `components` splits up the fitted values,
`forecasts` carries a path on, and `scores` gives one-step errors and pointwise log densities.
`variance_shares` serves factors, `shocks` serves impulse responses, and `selection` trims a result.
`wide_filter` and `wide_scores` do the work of `scores` for the many columns of `..columns`.
"""
