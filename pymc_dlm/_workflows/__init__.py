"""Functions that run whole fits: backtests, studies of impact, and many series at once."""
