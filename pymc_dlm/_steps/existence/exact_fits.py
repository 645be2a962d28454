"""Refusing Gaussian data that the model fits exactly, if that leaves no posterior.

Where the states can follow a column, or a combination of columns, with no noise, the likelihood
grows without bound as that noise shrinks. The posterior then exists only if the priors vanish
faster, as an inverse gamma does. Least squares finds such a fit, and the densities then decide.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..._graph.nodes import Node, Tensor, downstream, is_symbolic, nodes_in
from ..._kernels.kalman.system import System
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tape import evaluate
from ..._model.anchors import fed_by
from ..._model.series import Series
from ..._model.wishart import InverseWishartRV
from ..refusals import RefusalError
from ..running.machine import Machine
from ..structure.groups import entered_by, names_of
from ..tracing.problem import Coordinate
from . import noiseless
from .probes import Collapse, Probe, feeding, restoring, system_at

# Two small variances, relative to the data's, that the filter can still resolve.
_NEAR = (1e-8, 1e-12)
# The log posterior must lose at least this, each time that the variances fall by a factor of e.
LEAST_DECAY = 0.02
# An unknown mean that more series share is not fitted to one of them.
_MAX_SHARING = 8
# Logits that round to 1, and that just fail to.
_END, _NEAR_END = 45.0, 31.0


class Combination:
    """A weighted sum of a series' columns, as a DLM of its own."""

    def __init__(self, machine: Machine, series: Series, y: Array, weights: Array) -> None:
        self.machine, self.series, self.weights = machine, series, weights
        self.columns = np.flatnonzero(weights)
        self.y = y[:, self.columns] @ weights[self.columns]
        self._parts = y[:, self.columns] * weights[self.columns]

    def system(self, rows: int | None = None) -> System:
        whole, weights = system_at(self.machine, self.series, rows), self.weights[self.columns]
        F, A = whole.F[:, self.columns], whole.A[:, self.columns]
        own = weights @ F
        # A state that the columns share cancels, but only to rounding error.
        own[np.abs(own) < 1e-9 * np.abs(weights).max() * np.abs(F).max(1)] = 0.0
        return whole._replace(F=own[:, None], A=(A @ weights)[:, None])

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
        arrays, system = self.series.arrays, self.system()
        is_read = (np.nan_to_num(system.F) != 0).any((0, 1))
        states = fed_by(is_read, (system.G != 0).any(0).T)
        V, W = (np.diagonal(arrays[name], 0, 1, 2) for name in "VW")
        return np.r_[V[:, self.columns].ravel(), W[:, states].ravel()]

    def errors(self, rows: int | None, spare: int) -> Array:
        """Of the best noiseless fit. They are NaN unless it has more than `spare` to spare."""
        y = self.y[:rows]
        fitted, rank = noiseless.fit(self.system(rows), y)
        errors = (y - fitted)[~np.isnan(y)]
        return errors if len(errors) > rank + spare else errors * np.nan

    def _first_rows(self, unknowns: int) -> int:
        """Enough rows to show real noise, so that most series cost no fit of their whole length."""
        seen = np.flatnonzero(~np.isnan(self.y))
        return int(seen[: 2 * (len(self.series.start) + unknowns) + 10][-1]) + 1

    def is_exact(self, unknowns: int = 0) -> bool:
        if np.isnan(self.y).all():
            return False
        lengths = (self._first_rows(unknowns), None)
        return all(np.abs(self.errors(n, unknowns)).max() <= self.tolerance for n in lengths)

    def can_be_exact(self, coordinates: Sequence[Coordinate]) -> bool:
        """Whether some values of the unknowns in its mean make it so. It moves to those."""
        means = feeding(coordinates, self.series, "F", "G", "A", "c", "m0")
        means = [c for c in means if len(c.enters) <= _MAX_SHARING]
        count = int((~np.isnan(self.y)).sum())
        if not means or not count:
            return False
        # Most models whose priors rule out any collapse are spared the search.
        variances, own = self.variances(), [c for c in coordinates if len(c.enters) <= _MAX_SHARING]
        if Collapse(self.machine, own, variances, self.unit(variances)).prior_rate < -count:
            return False
        rows, unit = self._first_rows(len(means)), self.tolerance or 1.0
        prior = Probe(self.machine, means).solve(lambda: self.errors(rows, len(means)) / unit)
        if prior == -np.inf:
            return False
        # A fit at the end of a range, as at a root of 1, is infinitely far on a transformed scale.
        probe = Probe(self.machine, means)
        is_at_end = (np.abs(probe.origin) > 12) & [not c.is_linear for c in means]
        probe.set(np.where(is_at_end, np.sign(probe.origin) * _END, probe.origin))
        is_exact = self.is_exact(len(means))
        probe.set(np.where(is_at_end, np.sign(probe.origin) * _NEAR_END, probe.origin))
        return is_exact


def _relations(y: Array) -> Iterator[Array]:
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
        own, weights = np.zeros(len(order)), np.zeros(len(varies))
        own[order[:rank]] = np.where(np.abs(shares) > 1e-9, -shares, 0.0)
        own[order[k]] = 1.0
        weights[varies] = own / sizes
        yield weights / np.abs(weights).max()


def _log_likelihood(machine: Machine, coordinates: list[Coordinate]) -> float:
    """Of all the Gaussian series that they feed."""
    spaces = [machine.spaces[x] for x in entered_by(coordinates) if machine.problem.is_gaussian(x)]
    tasks = [machine.shared(("likelihood of", x), x.likelihood) for x in spaces]
    return sum(map(machine.value_of, tasks))


def _runs_to_zero(exact: Combination, coordinates: list[Coordinate]) -> list[Coordinate]:
    """Those that take its variances to zero, if the posterior keeps its mass on that way."""
    machine, variances = exact.machine, exact.variances()
    collapse = Collapse(machine, coordinates, variances, exact.unit(variances))
    if collapse.prior_rate == -np.inf:
        return []
    moved = collapse.way.coordinates
    if collapse.prior_rate < -sum(x.arrays["y"].size for x in entered_by(moved)):
        return []
    sizes, logliks = [], []
    for share in _NEAR:
        sizes.append(collapse.go_to(share)[0])
        logliks.append(_log_likelihood(machine, moved))
    collapse.way.go(0)
    rate = (logliks[1] - logliks[0]) / np.float64(sizes[0] - sizes[1])
    return (
        moved if LEAST_DECAY < rate < np.inf and rate + collapse.prior_rate > -LEAST_DECAY else []
    )


def _runs_to_singular(exact: Combination, moved: list[Coordinate]) -> list[Coordinate]:
    """The same where correlations can cancel its noise, while each column keeps its own."""
    machine, series, weights = exact.machine, exact.series, exact.weights
    has_correlations = any(nodes_in(np.triu(series.arrays[name][0], 1)) for name in "VW")
    is_conjugate = any(isinstance(c.variable.owner.op, InverseWishartRV) for c in moved)
    if len(exact.columns) < 2 or not has_correlations or is_conjugate:
        return []

    def noises() -> Array:
        """(2, m, m): what V and W each add to the columns' covariance in one step."""
        system = system_at(machine, series, 1)
        F = np.nan_to_num(system.F[0])
        return np.stack([system.V[0], F @ system.W[0] @ F.T])

    def errors(targets: Array) -> Array:
        """From noises that keep their sizes, but have the weights as small eigenvectors."""
        now = noises()
        changes = np.trace(now, 0, 1, 2) - sizes
        return np.r_[(now @ weights - targets[:, None] * weights).ravel(), changes] / sizes.sum()

    first, densities = noises(), []
    sizes, is_noisy = np.trace(first, 0, 1, 2), first @ weights @ weights > 0
    for share in (1e-4, 1e-8):
        own = partial(errors, share * sizes * is_noisy)
        prior = Probe(machine, moved).solve(own, 200)
        if not np.abs(own()).max() < share / 10:
            return []
        densities.append(prior + _log_likelihood(machine, moved))
    # The region shrinks by up to a factor of 100 in each coordinate.
    return moved if densities[-1] - densities[-2] > len(moved) * np.log(100) else []


def _include_all(machine: Machine, series: Series) -> None:
    """Switch on every regressor that can be selected."""
    nodes = [c.node for c in machine.problem.discrete_coordinates if series in c.enters]
    if nodes:
        machine.registers[[node.index for node in nodes]] = 1.0
        evaluate(machine.tape.code(downstream(nodes)), machine.registers)


def _cancel_loadings(relation: Combination, coordinates: list[Coordinate]) -> None:
    """Move any unknowns in F to where the states drop out of a relation, if they can."""
    machine, series = relation.machine, relation.series
    probe = Probe(machine, feeding(coordinates, series, "F"))

    def loadings() -> Array:
        return np.nan_to_num(relation.weights @ system_at(machine, series).F).ravel()

    if probe.solve(loadings) == -np.inf:
        probe.set(probe.origin)


def _is_held_by_others(machine: Machine, coordinate: Coordinate) -> bool:
    """Whether the noisy series that share it outnumber the exact ones by more than two to one.

    They then put a valley between their own estimate and zero that no chain crosses.
    """

    def has_exact_column(series: Series) -> bool:
        y = series.arrays["y"]
        if is_symbolic(y) or not machine.problem.is_gaussian(series):
            return False
        return any(Combination(machine, series, y, x).is_exact() for x in np.eye(y.shape[1]))

    if len(coordinate.enters) <= 3:
        return False
    count = machine.shared(
        ("exact series", coordinate), lambda: sum(map(has_exact_column, coordinate.enters))
    )
    return len(coordinate.enters) > 3 * count


def _culprits(exact: Combination, coordinates: list[Coordinate]) -> list[Coordinate]:
    """The coordinates that run off under an exact fit, if any do."""
    series = exact.series
    coordinates = feeding(coordinates, series, "V", "W")
    coordinates = [c for c in coordinates if not _is_held_by_others(exact.machine, c)]
    own = [c for c in coordinates if len(c.enters) == 1]
    # Other series can do without a V that they share, if their states take up the noise.
    with_noise = [c for c in coordinates if len(c.enters) == 1 or "W" not in c.enters[series]]
    for choice in dict.fromkeys(map(tuple, (own, with_noise, coordinates))):
        if found := _runs_to_zero(exact, list(choice)):
            return found
    return _runs_to_singular(exact, coordinates)


def _describe(exact: Combination) -> str:
    series, labels = exact.series, exact.series.dlm.labels
    subject = f"the series {series.name}"
    if len(exact.weights) > 1:
        names = labels.coords.get(labels.column_dim or "", range(len(exact.weights)))
        columns = " and ".join(repr(list(names)[k]) for k in exact.columns)
        if len(exact.columns) > 1:
            return f"in {subject} the columns {columns} determine each other exactly"
        subject = f"the column {columns} of {subject}"
    if np.nanmax(exact.y) == np.nanmin(exact.y):
        return f"{subject} is constant"
    return f"the model fits {subject} exactly"


def check_exact_fit(machine: Machine, series: Series, coordinates: list[Coordinate]) -> None:
    """`coordinates` are all that feed the series."""
    y = series.arrays["y"]
    if is_symbolic(y) or not feeding(coordinates, series, "V", "W"):
        return
    candidates = [(weights, False) for weights in np.eye(y.shape[1])]
    candidates += [(weights, True) for weights in _relations(y)]
    for weights, is_relation in candidates:
        exact = Combination(machine, series, y, weights)
        with restoring(machine):
            _include_all(machine, series)
            if is_relation:
                _cancel_loadings(exact, coordinates)
            is_searched = is_relation or y.shape[1] == 1
            if not (exact.is_exact() or (is_searched and exact.can_be_exact(coordinates))):
                continue
            culprits = _culprits(exact, coordinates)
        if culprits:
            raise RefusalError(
                f"{machine.problem.title} cannot update {names_of(culprits)}, because "
                f"{_describe(exact)}: the variances run to zero, and under these priors there is "
                f"no posterior. Leave {'the series' if y.shape[1] == 1 else 'such a column'} out, "
                "fix V at the data's rounding error, or use inverse gamma or inverse Wishart "
                "priors."
            )
