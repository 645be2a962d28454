"""Draws of a path.

`forward` draws from the model itself. `paths` and `dejong_shephard` hold the three simulation
smoothers, which draw the states given the data.
"""
