"""Backward passes over a filter run: means, variances and the gradient."""
