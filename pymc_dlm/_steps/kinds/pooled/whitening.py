"""Binding each series of a pool to the quickest filter that can whiten its regression."""

from collections.abc import Callable

import numpy as np

from ...._graph.nodes import Output, Tensor, nodes_in
from ...._kernels.kalman.filtering.filtered import Filtered, empty_filtered
from ...._kernels.kalman.system import PROPER, is_diffuse
from ...._kernels.linalg.lanes import LANES
from ...._kernels.moves.pooled_columns import (
    FilterColumns,
    GainColumns,
    LevelColumns,
    whiten_by_filters,
    whiten_by_gains,
    whiten_by_level,
)
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tasks import Task
from ...._model.axes import MATRICES
from ...._model.series import Arrays, system_of
from ...._model.splitting import filter_cost
from ...running.machine import Machine
from .effects import MEAN_ARRAYS
from .regressions import Core, SeriesRegression

# Lays a tensor out on the tape.
Placer = Callable[[Tensor], Output]


def padded_width(J: int) -> int:
    """The length of a padded row that holds J columns and the data."""
    return LANES * (1 + J // LANES)


def _numeric_if_known(tensor: Tensor) -> Tensor:
    return tensor if nodes_in(tensor) else tensor.astype(np.float64)


def _slopes(regression: SeriesRegression) -> Arrays:
    """The derivatives of the core's A, c and m0, with the coefficients on a new first axis."""
    core = regression.core
    k = len(regression.coefficients)
    slopes = {name: np.full((k, *core.arrays[name].shape), 0.0, object) for name in MEAN_ARRAYS}
    rows = {name: x.reshape(k, -1) for name, x in slopes.items()}
    for j, coefficient in enumerate(regression.coefficients):
        for name, place, slope in coefficient.slopes:
            rows[name][j, place] = slope
    if len(core.static):
        regressors = regression.series.arrays["F"][..., core.static]
        times = max(len(regressors), len(core.arrays["A"]))
        slopes["A"] = np.broadcast_to(slopes["A"], (k, times, 1)).copy()
        slopes["A"][: len(core.static)] = np.moveaxis(regressors, -1, 0)
    return {name: _numeric_if_known(x) for name, x in slopes.items()}


def _design(columns: Tensor, T: int, J: int) -> Tensor:
    """A padded X, from columns of shape (k, T or 1, 1)."""
    X = np.zeros((T, padded_width(J))).astype(columns.dtype)
    X[:, : len(columns)] = columns[..., 0].T
    return X


class Whitener:
    """One series' filter. Making it lays out on the tape the arrays that it reads.

    J is the most coefficients of any series in the pool. `cost` is in rough nanoseconds.
    """

    outputs: dict[str, Output]
    rows: int  # of E
    cost: float

    def __init__(self, regression: SeriesRegression, J: int) -> None:
        self.regression = regression
        self.J = J

    def whitened(self, machine: Machine) -> Array:
        """The matrix E. All series of its shape share it."""
        shape = (self.rows, padded_width(self.J))
        return machine.shared((Whitener, shape), lambda: np.zeros(shape))

    def task(self, machine: Machine) -> Task:
        """The task that writes E."""
        raise NotImplementedError


class LevelWhitener(Whitener):
    """For a core that is a local level."""

    def __init__(self, regression: SeriesRegression, J: int, slopes: Arrays, place: Placer) -> None:
        super().__init__(regression, J)
        arrays = regression.core.arrays
        T = len(arrays["y"])
        V, W, m0, C0 = (arrays[name].item() for name in ("V", "W", "m0", "C0"))
        if is_diffuse(regression.core.start[0]):
            m0, C0 = 0.0, np.inf
        # A change in the first level shifts the mean at all times.
        columns = slopes["A"] + slopes["m0"][:, None] if slopes["m0"].any() else slopes["A"]
        self.outputs = {
            "y": place(arrays["y"]),
            "A": place(arrays["A"]),
            "parameters": place(np.array([V, W, m0, C0], object)),
            "X": place(_design(columns, T, J)),
        }
        self.rows = T
        self.cost = T * (10 + J * padded_width(J) / 4)

    def fields(self, machine: Machine) -> LevelColumns:
        return LevelColumns(
            **machine.views(self.outputs),
            J=self.J,
            E=self.whitened(machine),
            levels=np.zeros((1, padded_width(self.J))),
        )

    def task(self, machine: Machine) -> Task:
        return machine.bind(whiten_by_level, self.fields(machine))


class _GeneralWhitener(Whitener):
    """What those with the general filter have in common."""

    def __init__(self, regression: SeriesRegression, J: int, place: Placer) -> None:
        super().__init__(regression, J)
        core = regression.core
        self.outputs = {name: place(core.arrays[name]) for name in (*MATRICES, "y")}
        for name in ("m0", "C0"):
            # The kernels write a stationary start into these, so series cannot share them.
            self.outputs[name] = place(core.arrays[name].copy())
        self.cost = filter_cost(core.arrays, core.start)

    def _filtered(self, machine: Machine) -> Filtered:
        T, m, _ = self.regression.series.shape
        p = len(self.regression.core.start)
        return machine.shared((type(self).__name__, T, m, p), lambda: empty_filtered(T, m, p, T))


class _GainWhitener(_GeneralWhitener):
    """For a core with one column and a constant G, where only A has coefficients."""

    def __init__(self, regression: SeriesRegression, J: int, slopes: Arrays, place: Placer) -> None:
        super().__init__(regression, J, place)
        T, _, _ = regression.series.shape
        self.outputs["X"] = place(_design(slopes["A"], T, J))
        self.rows = T + len(regression.core.start)

    def task(self, machine: Machine) -> Task:
        arrays = machine.views(self.outputs)
        fields = GainColumns(
            system=system_of(arrays, self.regression.core.start),
            y=arrays["y"],
            filtered=self._filtered(machine),
            X=arrays["X"],
            J=self.J,
            E=self.whitened(machine),
        )
        return machine.bind(whiten_by_gains, fields)


class _FilterWhitener(_GeneralWhitener):
    """For any core."""

    def __init__(self, regression: SeriesRegression, J: int, slopes: Arrays, place: Placer) -> None:
        super().__init__(regression, J, place)
        T, m, _ = regression.series.shape
        self._slopes = {name: place(x) for name, x in slopes.items()}
        self.rows = T * m
        self.cost *= 1 + len(regression.coefficients)

    def task(self, machine: Machine) -> Task:
        arrays = machine.views(self.outputs)
        fields = FilterColumns(
            system=system_of(arrays, self.regression.core.start),
            y=arrays["y"],
            filtered=self._filtered(machine),
            **machine.views(self._slopes),
            J=self.J,
            E=self.whitened(machine),
        )
        return machine.bind(whiten_by_filters, fields)


def _is_level(core: Core) -> bool:
    if any(core.arrays[name].size > 1 for name in "FGVWc"):
        return False
    F, G, c = (core.arrays[name].item() for name in "FGc")
    has_plain_start = core.start[0] == PROPER or is_diffuse(core.start[0])
    return F == 1 and G == 1 and c == 0 and has_plain_start


def choose_whitener(regression: SeriesRegression, J: int, place: Placer) -> Whitener:
    slopes = _slopes(regression)
    if _is_level(regression.core):
        return LevelWhitener(regression, J, slopes, place)
    _, m, _ = regression.series.shape
    is_only_in_A = not (slopes["c"].any() or slopes["m0"].any())
    if m == 1 and len(regression.core.arrays["G"]) == 1 and is_only_in_A:
        return _GainWhitener(regression, J, slopes, place)
    return _FilterWhitener(regression, J, slopes, place)
