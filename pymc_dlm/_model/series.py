"""A DLM's series as traced arrays, for the steps and for work after the fit alike.

One DLM variable may hold a batch of series. Its data and matrices are traced once, with their batch
axes, and are then cut into one `Series` for each position in the batch.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._graph.nodes import Tensor, nodes_in, values_at
from .._graph.tracer import Tracer
from .._kernels.kalman.system import System, settle_start
from .._kernels.runtime.jit import Array, Indices
from .axes import MATRICES, batch_index, check_axes
from .checks import explain_failure
from .lookup import Dlm

# Traced arrays, by their names in `Inputs`, or "y" for the data that the filter sees.
Arrays = dict[str, Tensor]
# Where a series is in its batch. It is empty for a DLM with one series.
Position = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """One series of a DLM. `arrays` has y and the matrices, as numbers or nodes."""

    dlm: Dlm
    position: Position
    arrays: Arrays
    start: Indices

    @property
    def name(self) -> str:
        """The DLM's name, with the series' position if it is one of a batch."""
        if self.position:
            return f"{self.dlm.name}{list(self.position)}"
        return self.dlm.name

    @property
    def shape(self) -> tuple[int, int, int]:
        """(T, m, p)."""
        T, m = self.arrays["y"].shape
        return T, m, len(self.start)

    def explain_failure(self, registers: Array) -> str | None:
        """Why the filter cannot run at these registers, or None if it can."""
        with np.errstate(all="ignore"):
            # These are copies, since the kernels write a stationary start into m0 and C0.
            values = {name: values_at(x, registers).copy() for name, x in self.arrays.items()}
            system = system_of(values, self.start)
            if not settle_start(system):
                return "a stationary start needs a stable G"
            is_unknown = any(nodes_in(self.arrays[name]) for name in "FG")
            return explain_failure(
                system, values["y"], self.dlm.labels, has_unknown_effects=is_unknown
            )


def system_of(arrays: Mapping[str, Tensor], start: Indices) -> System:
    """The `System` of the matrices among some named arrays."""
    matrices = {name: arrays[name] for name in MATRICES}
    return System(**matrices, start=start)


def trace_arrays(dlm: Dlm, trace: Tracer, names: Iterable[str], shape: tuple[int, ...]) -> Arrays:
    """Some of a DLM's arrays, with their batch axes, checked against data of `shape`."""
    arrays = {}
    for name in names:
        if name == "y":
            dlm.check_data(trace)
            expression = dlm.seen
        else:
            expression = getattr(dlm.inputs, name)
        arrays[name] = trace.stable(expression)
        check_axes(dlm.name, name, arrays[name], shape, len(dlm.start))
    return arrays


def by_position(arrays: Arrays, batch: tuple[int, ...]) -> dict[Position, Arrays]:
    """Each series' own arrays. Series that share an argument get the very same array."""

    @cache
    def part_of(name: str, index: Position) -> Tensor:
        part = arrays[name][index]
        return part if nodes_in(part) else part.astype(np.float64)

    def arrays_at(position: Position) -> Arrays:
        return {name: part_of(name, batch_index(name, x, position)) for name, x in arrays.items()}

    return {position: arrays_at(position) for position in np.ndindex(batch)}


def split_series(dlm: Dlm, arrays: Arrays, start: Indices) -> list[Series]:
    """Cut a DLM's arrays into one `Series` for each position in the batch of y."""
    batch = arrays["y"].shape[:-2]
    return [
        Series(dlm=dlm, position=position, arrays=of_series, start=start)
        for position, of_series in by_position(arrays, batch).items()
    ]
