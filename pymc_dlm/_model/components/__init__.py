"""Structural components, one kind to a module, and how they stack into one system."""
