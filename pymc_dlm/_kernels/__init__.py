"""Compiled numerical code. Imports Numba and NumPy, never PyMC."""
