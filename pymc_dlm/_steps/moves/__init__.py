"""The moves from which a sweep is put together. Their inner loops are in `_kernels.moves`."""
