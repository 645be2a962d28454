"""Memory for a variable that has a value at each time, and is too large for the registers."""

import numpy as np

from ..._kernels.runtime.jit import Array
from ..._types import Mask


class PointBuffer:
    """The value of one variable of a point, with a row for each series.

    Parameters
    ----------
    name
        The variable's key in a point.
    is_unused : (..., T, n)
        The entries that nothing in the model depends on. Their density is a standard normal.
    is_vector
        Whether the variable lacks the last axis, whose length is then 1.

    Attributes
    ----------
    rows : (series, T, n)
        What the kernels read and write.
    shape
        The variable's own.
    """

    def __init__(self, name: str, is_unused: Mask, *, is_vector: bool) -> None:
        self.name = name
        self.shape = is_unused.shape[:-1] if is_vector else is_unused.shape
        is_unused = is_unused.reshape(-1, *is_unused.shape[-2:])
        self.rows = np.zeros(is_unused.shape)
        self._is_unused = is_unused if is_unused.any() else None

    def value(self, rng: np.random.Generator) -> Array:
        """A new array for the next point."""
        value = self.rows.copy()
        if self._is_unused is not None:
            value[self._is_unused] = rng.standard_normal(self._is_unused.sum())
        return value.reshape(self.shape)
