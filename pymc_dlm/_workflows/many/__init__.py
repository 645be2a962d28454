"""`fit_many` and `forecast_many`: a separate model for each of many series."""
