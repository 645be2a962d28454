"""Weighted sums of a series' columns, and whether the model can fit one with no noise."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._graph.nodes import Node, Tensor, nodes_in, sources_of, values_at
from ..._graph.sparsity import is_nonzero
from ..._kernels.kalman.system import System
from ..._kernels.runtime.jit import Array, Indices
from ..._model.anchors import links_of, reached_from
from ..._model.series import Arrays, Series
from ..._types import Mask
from ..running.machine import Machine
from ..tracing.problem import Coordinate
from . import noiseless
from .collapse import Collapse
from .probes import Probe, evaluated_system

# The arrays that make up its mean.
_MEANS = ("F", "G", "A", "c", "m0")
# An unknown mean that more series share is not fitted to one of them.
_MAX_SHARING = 8
# A logit beyond this is taken to be at the end of its range.
_FAR_LOGIT = 12
# A logit that rounds to 1, and one that just fails to.
_END = 45.0
_NEAR_END = 31.0


def _states_behind(machine: Machine, series: Series, columns: Indices) -> Indices:
    """The states that can bear on some columns, at any values of the unknowns."""
    links = machine.shared(("links of", series), lambda: links_of(series.arrays["G"]))
    is_read = is_nonzero(series.arrays["F"][:, columns]).any((0, 1))
    return np.flatnonzero(reached_from(is_read, links.T))


def _cut_down(arrays: Arrays, columns: Indices, states: Indices) -> Arrays:
    """The matrices of a DLM with only these columns and states."""
    return {
        "F": arrays["F"][:, columns[:, None], states],
        "G": arrays["G"][:, states[:, None], states],
        "V": arrays["V"][:, columns[:, None], columns],
        "W": arrays["W"][:, states[:, None], states],
        "m0": arrays["m0"][states],
        "C0": arrays["C0"][states[:, None], states],
        "A": arrays["A"][:, columns],
        "c": arrays["c"][:, states],
    }


class Combination:
    """A weighted sum of a series' columns, as a DLM of its own.

    It has only those columns and the states behind them, so the others cost it nothing.
    """

    def __init__(self, machine: Machine, series: Series, y: Array, weights: Array) -> None:
        self.machine = machine
        self.series = series
        self.weights = weights
        self.columns = np.flatnonzero(weights)
        self.y = y[:, self.columns] @ weights[self.columns]
        self._parts = y[:, self.columns] * weights[self.columns]
        states = _states_behind(machine, series, self.columns)
        self._arrays = _cut_down(series.arrays, self.columns, states)
        self._start = series.start[states]

    def entering(self, coordinates: Sequence[Coordinate], *names: str) -> list[Coordinate]:
        """Those on which some of its own arrays depend."""
        sources = sources_of(node for name in names for node in nodes_in(self._arrays[name]))
        return [c for c in coordinates if c.node in sources]

    @cached_property
    def _has_unknown_loading(self) -> Mask:
        """(times, states): where its F depends on the unknowns."""
        return np.vectorize(lambda x: isinstance(x, Node), [bool])(self._arrays["F"]).any(1)

    def unknown_loadings(self) -> Array:
        """Those entries of its F at the present registers, with zeros at gaps."""
        F = values_at(self._arrays["F"], self.machine.registers)
        return np.nan_to_num(self.weights[self.columns] @ F)[self._has_unknown_loading]

    def system(self, rows: int | None = None) -> System:
        """Its matrices at the present registers, up to some row."""
        whole = evaluated_system(self.machine, self._arrays, self._start, rows)
        weights = self.weights[self.columns]
        F = whole.F
        loadings = weights @ F
        # A state that the columns share cancels, but only to rounding error.
        loadings[np.abs(loadings) < 1e-9 * np.abs(weights).max() * np.abs(F).max(1)] = 0.0
        return whole._replace(F=loadings[:, None], A=(whole.A @ weights)[:, None])

    @property
    def tolerance(self) -> float:
        return noiseless.rounding_error(self._parts)

    def unit(self, variances: Tensor) -> float:
        """A variance that these must fall well below: the data's size, or some other noise."""
        own = set(nodes_in(variances))
        others = []
        for name in "VW":
            for x in np.diagonal(self.series.arrays[name][0]).tolist():
                if not isinstance(x, Node) and x > 0:
                    others.append(x)
                elif isinstance(x, Node) and x not in own:
                    others.append(self.machine.registers[x.index])
        return min([np.nanmax(self._parts**2) or 1.0, *(x for x in others if x > 0)])

    def variances(self) -> Tensor:
        """The entries of V and W that put noise into it."""
        system = self.system()
        is_read = (np.nan_to_num(system.F) != 0).any((0, 1))
        states = reached_from(is_read, (system.G != 0).any(0).T)
        V, W = (np.diagonal(self._arrays[name], 0, 1, 2) for name in "VW")
        return np.r_[V.ravel(), W[:, states].ravel()]

    def errors(self, rows: int | None, spare: int) -> Array:
        """The errors of the best noiseless fit to the first rows.

        They are NaN if the fit, with `spare` more unknowns, could match any data.
        """
        y = self.y[:rows]
        fitted, rank = noiseless.fit(self.system(rows), y)
        errors = (y - fitted)[~np.isnan(y)]
        return errors if len(errors) > rank + spare else errors * np.nan

    def _first_rows(self, unknowns: int) -> int:
        """Enough rows to show real noise, so that most series cost no fit of their whole length."""
        seen = np.flatnonzero(~np.isnan(self.y))
        return int(seen[: 2 * (len(self._start) + unknowns) + 10][-1]) + 1

    def is_exact(self, unknowns: int = 0) -> bool:
        """Whether the model fits it exactly, given that this many unknowns were fitted to it."""
        if np.isnan(self.y).all():
            return False
        lengths = (self._first_rows(unknowns), None)
        return all(np.abs(self.errors(n, unknowns)).max() <= self.tolerance for n in lengths)

    def can_be_exact(
        self, coordinates: Sequence[Coordinate], names: Sequence[str] = _MEANS
    ) -> bool:
        """Whether some values of the unknowns in these arrays give an exact fit. It moves there."""
        movable = [c for c in coordinates if len(c.enters) <= _MAX_SHARING]
        means = self.entering(movable, *names)
        count = int((~np.isnan(self.y)).sum())
        if not means or not count:
            return False
        # Most models whose priors rule out any collapse are spared the search.
        variances = self.variances()
        if Collapse(self.machine, movable, variances, self.unit(variances)).prior_rate < -count:
            return False
        rows = self._first_rows(len(means))
        unit = self.tolerance or 1.0
        prior = Probe(self.machine, means).solve(lambda: self.errors(rows, len(means)) / unit)
        if prior == -np.inf:
            return False
        # A fit at the end of a range, as at a root of 1, is infinitely far on a transformed scale.
        probe = Probe(self.machine, means)
        is_at_end = (np.abs(probe.origin) > _FAR_LOGIT) & [not c.is_linear for c in means]
        probe.set(np.where(is_at_end, np.sign(probe.origin) * _END, probe.origin))
        is_exact = self.is_exact(len(means))
        probe.set(np.where(is_at_end, np.sign(probe.origin) * _NEAR_END, probe.origin))
        return is_exact
