"""The batch and time axes of a DLM's traced arrays.

An array goes by its name in `Inputs`. Under any other name, such as "y", its own axes are (T, m).
"""

from .._graph.nodes import Tensor
from .._kernels.kalman.system import System
from .arguments import fits_into

# What a DLM's density reads.
MATRICES = System._fields[:8]
_CORE_NDIMS = {"F": 3, "G": 3, "V": 3, "W": 3, "m0": 1, "start": 1, "form": 1}


def core_ndim(name: str) -> int:
    """The number of axes that the array has for one series."""
    return _CORE_NDIMS.get(name, 2)


def batch_index(name: str, array: Tensor, position: tuple[int, ...]) -> tuple[int, ...]:
    """Where the series at `position` is in an array whose batch axes broadcast."""
    own = array.shape[: array.ndim - core_ndim(name)]
    pairs = zip(position[len(position) - len(own) :], own, strict=True)
    return tuple(i if n > 1 else 0 for i, n in pairs)


def check_axes(title: str, name: str, array: Tensor, data: tuple[int, ...], p: int) -> None:
    """Refuse an argument of the DLM `title` that does not fit data of shape (..., T, m).

    Every array passes through here on its way to the kernels, which do not check bounds.
    """
    *batch, T, m = data
    own, core = array.shape[: -core_ndim(name)], array.shape[-core_ndim(name) :]
    if not fits_into(own, tuple(batch)):
        raise ValueError(
            f"{title}: {name} has batch axes {own}, but the data hold series of shape "
            f"{tuple(batch)}. To change the number of series, build a new model, or give the "
            "parameters a dimension that pm.set_data resizes."
        )
    if name not in ("m0", "C0"):
        if core[0] not in (1, T):
            raise ValueError(
                f"{title}: {name} has {core[0]} times, but the data have {T}. "
                "Give them all the new length in pm.set_data."
            )
        core = core[1:]
    sizes = {
        "F": (m, p),
        "G": (p, p),
        "V": (m, m),
        "W": (p, p),
        "C0": (p, p),
        "m0": (p,),
        "c": (p,),
    }
    if core != sizes.get(name, (m,)):
        raise ValueError(
            f"{title}: {name} has shape {core} at each time, but {m} observed column(s) and {p} "
            f"state(s) need {sizes.get(name, (m,))}. To change those numbers, build a new model."
        )
