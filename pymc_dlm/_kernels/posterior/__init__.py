"""The tasks of work after the fit."""
