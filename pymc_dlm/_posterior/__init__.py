"""After the fit: states, forecasts, checks and plots."""
