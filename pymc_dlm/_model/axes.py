"""The batch and time axes of a DLM's traced arrays.

An array's last axes, its *core*, are those that it has for one series. Any before those are batch
axes, which broadcast against the data's. An array goes by its name in `Inputs`. Under any other
name, such as "y", its core is (T, m).
"""

from .._graph.nodes import Tensor
from .._kernels.kalman.system import System
from .arguments import fits_into

# The names of the arrays that a DLM's density reads, in the order of a `System`.
MATRICES = tuple(name for name in System._fields if name != "start")
# Every other array has two core axes.
_CORE_NDIMS = {"F": 3, "G": 3, "V": 3, "W": 3, "m0": 1, "start": 1, "form": 1}


def core_ndim(name: str) -> int:
    """The number of axes that the array has for one series."""
    return _CORE_NDIMS.get(name, 2)


def batch_index(name: str, array: Tensor, position: tuple[int, ...]) -> tuple[int, ...]:
    """Where the series at `position` is in an array whose batch axes broadcast."""
    lengths = array.shape[: array.ndim - core_ndim(name)]
    # As in broadcasting, the array's batch axes are the last of the data's.
    aligned = position[len(position) - len(lengths) :]
    return tuple(i if length > 1 else 0 for i, length in zip(aligned, lengths, strict=True))


def _shape_at_one_time(name: str, m: int, p: int) -> tuple[int, ...]:
    shapes = {
        "F": (m, p),
        "G": (p, p),
        "V": (m, m),
        "W": (p, p),
        "m0": (p,),
        "C0": (p, p),
        "c": (p,),
    }
    return shapes.get(name, (m,))


def check_axes(title: str, name: str, array: Tensor, data: tuple[int, ...], p: int) -> None:
    """Refuse an argument of the DLM `title` that does not fit data of shape (..., T, m).

    Every array passes through here on its way to the kernels, which do not check bounds.
    """
    *batch, T, m = data
    batch_axes = array.shape[: -core_ndim(name)]
    core = array.shape[-core_ndim(name) :]
    if not fits_into(batch_axes, tuple(batch)):
        raise ValueError(
            f"{title}: {name} has batch axes {batch_axes}, but the data hold series of shape "
            f"{tuple(batch)}. To change the number of series, build a new model, or give the "
            "parameters a dimension that pm.set_data resizes."
        )
    has_time_axis = name not in ("m0", "C0")
    if has_time_axis and core[0] not in (1, T):
        raise ValueError(
            f"{title}: {name} has {core[0]} times, but the data have {T}. "
            "Give them all the new length in pm.set_data."
        )
    actual = core[1:] if has_time_axis else core
    expected = _shape_at_one_time(name, m, p)
    if actual != expected:
        raise ValueError(
            f"{title}: {name} has shape {actual} at each time, but {m} observed column(s) and {p} "
            f"state(s) need {expected}. To change those numbers, build a new model."
        )
