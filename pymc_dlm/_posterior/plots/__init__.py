"""The plots of a fit, one a module. `layout` and `drawing` have what they share."""
