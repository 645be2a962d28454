"""One module for each family of moves, named as in `_kernels.moves`."""
