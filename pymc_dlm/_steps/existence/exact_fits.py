"""Refusing Gaussian data that the model fits exactly, if that leaves no posterior.

Where the states can follow a column, or a combination of columns, with no noise, the likelihood
grows without bound as that noise shrinks. The posterior then exists only if the priors vanish
faster, as an inverse gamma does. Least squares finds such a fit, and the densities then decide.
"""

from functools import partial

import numpy as np

from ..._graph.nodes import downstream, is_symbolic, nodes_in
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tape import evaluate
from ..._model.series import Series
from ..._model.wishart import InverseWishartRV
from ..refusals import RefusalError
from ..running.machine import Machine, indices_of
from ..structure.groups import entered_by, names_of
from ..tracing.problem import Coordinate
from .collapse import LEAST_DECAY, Collapse
from .combinations import Combination
from .probes import Probe, entering, restoring, system_at
from .relations import relations

# Two small variances, relative to the data's, that the filter can still resolve.
_NEAR = (1e-8, 1e-12)


def _log_likelihood(machine: Machine, coordinates: list[Coordinate]) -> float:
    """The log-likelihood of all the Gaussian series that the coordinates enter."""
    spaces = [machine.spaces[x] for x in entered_by(coordinates) if machine.problem.is_gaussian(x)]
    tasks = [machine.shared(("likelihood of", x), x.likelihood) for x in spaces]
    return sum(map(machine.value_of, tasks))


def _runs_to_zero(exact: Combination, coordinates: list[Coordinate]) -> list[Coordinate]:
    """The coordinates that take the variances to zero, if the posterior keeps its mass there."""
    machine = exact.machine
    variances = exact.variances()
    collapse = Collapse(machine, coordinates, variances, exact.unit(variances))
    if collapse.prior_rate == -np.inf:
        return []
    moved = collapse.excursion.coordinates
    if collapse.prior_rate < -sum(x.arrays["y"].size for x in entered_by(moved)):
        return []
    sizes = []
    logliks = []
    for share in _NEAR:
        sizes.append(collapse.go_to(share).log_size)
        logliks.append(_log_likelihood(machine, moved))
    collapse.excursion.go(0)
    rate = (logliks[1] - logliks[0]) / np.float64(sizes[0] - sizes[1])
    is_unbounded = LEAST_DECAY < rate < np.inf
    if is_unbounded and rate + collapse.prior_rate > -LEAST_DECAY:
        return moved
    return []


def _runs_to_singular(exact: Combination, moved: list[Coordinate]) -> list[Coordinate]:
    """The same where correlations can cancel its noise, while each column keeps its own."""
    machine = exact.machine
    series = exact.series
    weights = exact.weights
    is_conjugate = any(isinstance(c.variable.owner.op, InverseWishartRV) for c in moved)
    if len(exact.columns) < 2 or is_conjugate:
        return []
    has_correlations = any(nodes_in(np.triu(series.arrays[name][0], 1)) for name in "VW")
    if not has_correlations:
        return []

    def noises() -> Array:
        """(2, m, m): what V and W each add to the columns' covariance at one time."""
        system = system_at(machine, series, 1)
        F = np.nan_to_num(system.F[0])
        return np.stack([system.V[0], F @ system.W[0] @ F.T])

    def errors(targets: Array) -> Array:
        """From noises that keep their sizes, but have the weights as small eigenvectors."""
        now = noises()
        changes = np.trace(now, 0, 1, 2) - sizes
        return np.r_[(now @ weights - targets[:, None] * weights).ravel(), changes] / sizes.sum()

    first = noises()
    sizes = np.trace(first, 0, 1, 2)
    is_noisy = first @ weights @ weights > 0
    densities = []
    for share in (1e-4, 1e-8):
        misses = partial(errors, np.where(is_noisy, share * sizes, 0.0))
        prior = Probe(machine, moved).solve(misses, evaluations=200)
        if not np.abs(misses()).max() < share / 10:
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
    machine = relation.machine
    in_F = relation.entering(coordinates, "F")
    probe = Probe(machine, in_F)
    if probe.solve(relation.unknown_loadings) == -np.inf:
        probe.set(probe.origin)
        return
    # A constant column needs loadings of zero, which least squares finds only to rounding error.
    solved = machine.registers[indices_of(in_F)]
    probe.set(np.where(np.abs(solved) < 1e-9 * np.abs(probe.origin), 0.0, solved))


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
    coordinates = entering(coordinates, series, "V", "W")
    coordinates = [c for c in coordinates if not _is_held_by_others(exact.machine, c)]
    unshared = [c for c in coordinates if len(c.enters) == 1]
    # Other series can do without a V that they share, if their states take up the noise.
    with_noise = [c for c in coordinates if len(c.enters) == 1 or "W" not in c.enters[series]]
    for choice in dict.fromkeys(map(tuple, (unshared, with_noise, coordinates))):
        culprits = _runs_to_zero(exact, list(choice))
        if culprits:
            return culprits
    return _runs_to_singular(exact, coordinates)


def _describe(exact: Combination) -> str:
    series = exact.series
    labels = series.dlm.labels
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


def _check_combination(
    combination: Combination, coordinates: list[Coordinate], *, is_relation: bool
) -> None:
    machine = combination.machine
    has_one_column = len(combination.weights) == 1
    # A search for each of many columns would cost too much.
    is_searched = is_relation or has_one_column
    if not (is_searched or combination.is_exact()):
        return
    with restoring(machine):
        is_exact = False
        if is_relation:
            _cancel_loadings(combination, coordinates)
            # A search that moved the loadings too would bring the states back.
            is_exact = combination.can_be_exact(coordinates, names=["A"])
        if not (is_exact or combination.is_exact() or combination.can_be_exact(coordinates)):
            return
        culprits = _culprits(combination, coordinates)
    if culprits:
        raise RefusalError(
            f"{machine.problem.title} cannot update {names_of(culprits)}, because "
            f"{_describe(combination)}: the variances run to zero, and under these priors there is "
            f"no posterior. Leave {'the series' if has_one_column else 'such a column'} out, "
            "fix V at the data's rounding error, or use inverse gamma or inverse Wishart priors."
        )


def check_exact_fit(machine: Machine, series: Series, coordinates: list[Coordinate]) -> None:
    """Check each column, and each relation among them. `coordinates` all enter the series."""
    y = series.arrays["y"]
    if is_symbolic(y) or not entering(coordinates, series, "V", "W"):
        return
    with restoring(machine):
        _include_all(machine, series)
        for weights in np.eye(y.shape[1]):
            column = Combination(machine, series, y, weights)
            _check_combination(column, coordinates, is_relation=False)
        for weights in relations(y):
            relation = Combination(machine, series, y, weights)
            _check_combination(relation, coordinates, is_relation=True)
