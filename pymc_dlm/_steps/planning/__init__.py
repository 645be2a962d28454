"""Choosing the moves of a sweep."""
