"""Compiling and caching, tasks, and the tape's interpreter."""
