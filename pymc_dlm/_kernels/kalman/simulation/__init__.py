"""Draws of a path: forward from the model, or given the data."""
