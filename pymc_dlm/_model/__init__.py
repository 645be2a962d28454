"""Distributions, components and input checks."""
