"""The step methods that users pass to `pm.sample`."""
