"""Running steps outside `pm.sample`: over many series, or side by side."""
