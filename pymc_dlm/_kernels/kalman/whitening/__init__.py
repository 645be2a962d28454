"""A signal as a function of standard normals."""
