"""The data, models and measurements behind `benchmarks.multivariate` and `benchmarks.loadings`."""
