"""The local level model's own scalar kernels."""
