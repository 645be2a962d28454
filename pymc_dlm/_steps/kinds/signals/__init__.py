"""Signals: unobserved DLMs that a likelihood uses one entry at a time."""
