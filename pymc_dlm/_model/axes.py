"""The batch and time axes of a DLM's traced arrays.

An array goes by its name in `Inputs`. Under any other name, such as "y", its own axes are (T, m).
"""

from .._graph.nodes import Tensor
from .._kernels.system import System
from .variable import CORE_NDIMS

# What a DLM's density reads.
MATRICES = System._fields[:8]


def core_ndim(name: str) -> int:
    """The number of axes that the array has for one series."""
    return getattr(CORE_NDIMS, name, 2)


def batch_index(name: str, array: Tensor, position: tuple[int, ...]) -> tuple[int, ...]:
    """Where the series at `position` is in an array whose batch axes broadcast."""
    own = array.shape[: array.ndim - core_ndim(name)]
    pairs = zip(position[len(position) - len(own) :], own, strict=True)
    return tuple(i if n > 1 else 0 for i, n in pairs)


def check_length(title: str, name: str, array: Tensor, T: int) -> None:
    """Refuse an argument of the DLM `title` whose time axis does not fit the data."""
    length = array.shape[-core_ndim(name)]
    if name not in ("m0", "C0") and length not in (1, T):
        raise ValueError(
            f"{title}: {name} has {length} times, but the data have {T}. "
            "Give them all the new length in pm.set_data."
        )
