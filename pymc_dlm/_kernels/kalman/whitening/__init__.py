"""A signal as a function of standard normals, on which Hamiltonian moves mix well.

`general` has the method, for any system. `scalar` is its quicker form for one state.
"""
