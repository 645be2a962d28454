"""A DLM's series as traced arrays, for the steps and for work after the fit alike."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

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
        return self.dlm.name + (str(list(self.position)) if self.position else "")

    @property
    def shape(self) -> tuple[int, int, int]:
        """(T, m, p)."""
        T, m = self.arrays["y"].shape
        return T, m, len(self.start)

    def explain_failure(self, registers: Array) -> str | None:
        """Why the filter cannot run at these registers, or None if it can."""
        with np.errstate(all="ignore"):
            own = {name: values_at(x, registers).copy() for name, x in self.arrays.items()}
            system = system_of(own, self.start)
            if not settle_start(system):
                return "a stationary start needs a stable G"
            return explain_failure(system, own["y"], self.dlm.labels)


def system_of(arrays: Mapping[str, Any], start: Indices) -> System:
    return System._make([*(arrays[name] for name in MATRICES), start])


def trace_arrays(dlm: Dlm, trace: Tracer, names: Iterable[str], shape: tuple[int, ...]) -> Arrays:
    """Some of a DLM's arrays, with their batch axes, checked against data of `shape`."""
    found = {}
    for name in names:
        if name == "y":
            dlm.check_data(trace)
        found[name] = trace.stable(dlm.seen if name == "y" else getattr(dlm.inputs, name))
        check_axes(dlm.name, name, found[name], shape, len(dlm.start))
    return found


def by_position(arrays: Arrays, batch: tuple[int, ...]) -> dict[Position, Arrays]:
    """Each series' own arrays. Series that share an argument share its array."""

    @cache
    def piece(name: str, key: Position) -> Tensor:
        array = arrays[name][key]
        return array if nodes_in(array) else array.astype(np.float64)

    return {
        position: {name: piece(name, batch_index(name, x, position)) for name, x in arrays.items()}
        for position in np.ndindex(batch)
    }


def split_series(dlm: Dlm, arrays: Arrays, start: Indices) -> list[Series]:
    own = by_position(arrays, arrays["y"].shape[:-2])
    return [Series(dlm, position, arrays, start) for position, arrays in own.items()]
