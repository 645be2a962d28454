"""Choosing a model for one series."""
