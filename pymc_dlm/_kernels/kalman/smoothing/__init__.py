"""Backward passes over a filter run.

`means` gives the smoothed means, and `second_moments` the variances and covariances. `gradient`
puts the two together into the gradient of the log-likelihood.
"""
