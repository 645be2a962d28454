"""Building, sampling and forecasting one model, as every workflow does."""
