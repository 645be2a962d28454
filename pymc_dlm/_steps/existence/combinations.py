"""Weighted sums of a series' columns, and whether the model can fit one with no noise."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..._graph.nodes import Node, Tensor, nodes_in
from ..._kernels.kalman.system import System
from ..._kernels.runtime.jit import Array
from ..._model.anchors import reached_from
from ..._model.series import Series
from ..running.machine import Machine
from ..tracing.problem import Coordinate
from . import noiseless
from .collapse import Collapse
from .probes import Probe, entering, system_at

# An unknown mean that more series share is not fitted to one of them.
_MAX_SHARING = 8
# A logit beyond this is taken to be at the end of its range.
_FAR_LOGIT = 12
# A logit that rounds to 1, and one that just fails to.
_END = 45.0
_NEAR_END = 31.0


class Combination:
    """A weighted sum of a series' columns, as a DLM of its own."""

    def __init__(self, machine: Machine, series: Series, y: Array, weights: Array) -> None:
        self.machine = machine
        self.series = series
        self.weights = weights
        self.columns = np.flatnonzero(weights)
        self.y = y[:, self.columns] @ weights[self.columns]
        self._parts = y[:, self.columns] * weights[self.columns]

    def system(self, rows: int | None = None) -> System:
        """Its matrices at the present registers, up to some row."""
        whole = system_at(self.machine, self.series, rows)
        weights = self.weights[self.columns]
        F = whole.F[:, self.columns]
        A = whole.A[:, self.columns]
        loadings = weights @ F
        # A state that the columns share cancels, but only to rounding error.
        loadings[np.abs(loadings) < 1e-9 * np.abs(weights).max() * np.abs(F).max(1)] = 0.0
        return whole._replace(F=loadings[:, None], A=(A @ weights)[:, None])

    @property
    def tolerance(self) -> float:
        return noiseless.rounding_error(self._parts)

    def unit(self, variances: Tensor) -> float:
        """A variance that these must fall well below: the data's size, or some other noise."""
        others = []
        for name in "VW":
            for x in np.diagonal(self.series.arrays[name][0]).tolist():
                if not isinstance(x, Node) and x > 0:
                    others.append(x)
                elif isinstance(x, Node) and x not in nodes_in(variances):
                    others.append(self.machine.registers[x.index])
        return min([np.nanmax(self._parts**2) or 1.0, *(x for x in others if x > 0)])

    def variances(self) -> Tensor:
        """The entries of V and W that put noise into it."""
        arrays = self.series.arrays
        system = self.system()
        is_read = (np.nan_to_num(system.F) != 0).any((0, 1))
        states = reached_from(is_read, (system.G != 0).any(0).T)
        V, W = (np.diagonal(arrays[name], 0, 1, 2) for name in "VW")
        return np.r_[V[:, self.columns].ravel(), W[:, states].ravel()]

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
        return int(seen[: 2 * (len(self.series.start) + unknowns) + 10][-1]) + 1

    def is_exact(self, unknowns: int = 0) -> bool:
        """Whether the model fits it exactly, given that this many unknowns were fitted to it."""
        if np.isnan(self.y).all():
            return False
        lengths = (self._first_rows(unknowns), None)
        return all(np.abs(self.errors(n, unknowns)).max() <= self.tolerance for n in lengths)

    def can_be_exact(self, coordinates: Sequence[Coordinate]) -> bool:
        """Whether some values of the unknowns in its mean give an exact fit. It moves to those."""
        means = entering(coordinates, self.series, "F", "G", "A", "c", "m0")
        means = [c for c in means if len(c.enters) <= _MAX_SHARING]
        count = int((~np.isnan(self.y)).sum())
        if not means or not count:
            return False
        # Most models whose priors rule out any collapse are spared the search.
        variances = self.variances()
        movable = [c for c in coordinates if len(c.enters) <= _MAX_SHARING]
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


def relations(y: Array) -> Iterator[Array]:
    """Weights under which the columns add up to a constant, as a copied column's do."""
    rows = y[~np.isnan(y).any(1)]
    if y.shape[1] == 1 or len(rows) <= y.shape[1] + 1:
        return
    varies = np.ptp(rows, axis=0) > 0
    yield from np.eye(len(varies))[~varies]
    if varies.sum() < 2:
        return
    centred = (rows - rows.mean(0))[:, varies]
    sizes = np.linalg.norm(centred, axis=0)
    R, order = qr(centred / sizes, mode="r", pivoting=True)
    rank = int((np.abs(np.diagonal(R)) > 1e-9).sum())
    for k in range(rank, len(order)):
        shares = solve_triangular(R[:rank, :rank], R[:rank, k])
        standardised = np.zeros(len(order))
        standardised[order[:rank]] = np.where(np.abs(shares) > 1e-9, -shares, 0.0)
        standardised[order[k]] = 1.0
        weights = np.zeros(len(varies))
        weights[varies] = standardised / sizes
        yield weights / np.abs(weights).max()
