"""The local level model, which is common and small enough to have scalar kernels of its own.

`recursions` has its filter, gradient and simulation smoothers, and `tasks` offers them to samplers.
"""
