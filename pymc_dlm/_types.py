"""Names for the types that several packages share."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pytensor.tensor import TensorVariable

Mask: TypeAlias = NDArray[np.bool_]
# Numbers, or a PyTensor expression for them.
TensorLike: TypeAlias = TensorVariable | ArrayLike
# An argument once it is checked: a float array, unless it is an expression.
ArrayOrTensor: TypeAlias = NDArray[np.float64] | TensorVariable
RandomSeed: TypeAlias = int | Sequence[int] | np.random.Generator | None
# Values by the name of their value variable, as PyMC passes them between steps.
Point: TypeAlias = dict[str, np.ndarray]
