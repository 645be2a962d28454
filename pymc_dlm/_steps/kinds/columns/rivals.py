"""Looking for a mode that the chains would never visit.

A factor model's likelihood has a mode for each choice of what the factors explain. All chains start
from principal components, so they can agree with each other and still miss a better one. Its usual
cause is a group of columns that move together so closely that a factor gains most by copying them.
So each factor in turn is replaced by such a group, and a few sweeps show where that leads.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._kernels.runtime.jit import Array, Indices
from ...._log import log
from ...._model.columns.form import WideForm
from ...._model.series import Series
from .components import standardised

# The groups that are tried, and the most factors that each of them replaces in turn.
_GROUPS = 2
_MOST_REPLACED = 3
# A group has a column, and those with which it has at least this share of its highest correlation.
_CLOSENESS = 0.75
_MOST_NAMED = 4
# Two sets of factors differ if some combination of one has less correlation than this with the
# other.
_SAME_SPACE = 0.8
# Log densities that differ by less than this are about as high.
_MARGIN = 3.0
# A real factor explains this many times more than the first principal component of noise.
_REAL_FACTOR = 1.3


class Visit(NamedTuple):
    """Where a short run ended."""

    log_density: float  # the mean over its last sweeps, with x integrated out
    x: Array  # (k, T) its mean given the last parameters
    registers: Array


class Rival(NamedTuple):
    """Another mode, the columns from which it was found, and the run that found it."""

    gain: float
    group: Indices
    visit: Visit

    @property
    def is_better(self) -> bool:
        return self.gain > _MARGIN


def _basis(x: Array) -> Array:
    """Orthonormal rows that span the centred series."""
    return np.linalg.svd(x - x.mean(1, keepdims=True), full_matrices=False)[2]


def _close_groups(residuals: Array) -> list[Indices]:
    """Groups of columns, by how much likelihood a series that copied them would gain."""
    lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
    unit = np.divide(residuals, lengths, out=np.zeros_like(residuals), where=lengths > 0)
    correlations = np.abs(unit @ unit.T).clip(max=0.999)
    np.fill_diagonal(correlations, 0.0)
    gains = -np.log1p(-(correlations**2)).sum(1)
    groups: list[Indices] = []
    while len(groups) < _GROUPS and gains.max() > 0:
        column = gains.argmax()
        closest = np.argsort(-correlations[column])
        is_close = correlations[column, closest] >= _CLOSENESS * correlations[column].max()
        groups.append(np.r_[column, closest[is_close]])
        gains[groups[-1]] = 0.0
    return groups


def _names(series: Series, group: Indices) -> str:
    labels = series.dlm.labels
    names = labels.coords.get(labels.column_dim or "", range(series.shape[1]))
    return ", ".join(repr(list(names)[i]) for i in group[:_MOST_NAMED])


def _least_gain(y: Array, k: int, unknowns: int) -> float:
    """The gain in log density from which another mode counts.

    A factor that the data do not need wanders from column to column, which is no change of mode. So
    the gain must stand out from the noise, unless the one factor is clearly real.
    """
    m, T = y.shape
    largest_of_noise = (1 + np.sqrt(m / T)) ** 2
    if k == 1 and np.linalg.norm(y, 2) ** 2 / T > _REAL_FACTOR * largest_of_noise:
        return -_MARGIN
    # The log density has this sd under the posterior.
    return _MARGIN + 2 * np.sqrt(unknowns / 2)


def find_rival(
    form: WideForm, unknowns: int, here: Visit, visit: Callable[[Array], Visit]
) -> Rival | None:
    """`visit` makes a short run from `here`, with another guess of x."""
    y = standardised(form)
    T = y.shape[1]
    if 2 * form.k >= T or form.k > len(y):
        return None
    basis = _basis(here.x)
    # Principal axes, from the one that explains most.
    axes = np.linalg.svd(y @ basis.T, full_matrices=False)[2] @ basis
    least_gain = _least_gain(y, form.k, unknowns)
    rivals = []
    for group in _close_groups(y - y @ basis.T @ basis):
        shared = np.linalg.svd(y[group], full_matrices=False)[2][0]
        for replaced in range(len(axes))[-_MOST_REPLACED:]:
            start = np.vstack([*axes[:replaced], shared, *axes[replaced + 1 :]])
            there = visit(np.sqrt(T) * start)
            gain = there.log_density - here.log_density
            is_elsewhere = np.linalg.svd(_basis(there.x) @ basis.T)[1].min() < _SAME_SPACE
            if is_elsewhere and gain > least_gain:
                rivals.append(Rival(gain=gain, group=group, visit=there))
    return max(rivals, key=lambda rival: rival.gain, default=None)


def warn_of_rival(series: Series, rival: Rival) -> None:
    advice = "Add a factor, or leave out some columns that nearly copy each other"
    if rival.is_better:
        advice += ", or sample that mode with Auto(best_mode=True)"
    log.warning(
        "The posterior of %s has another mode, whose log density is %s. It was found by letting a "
        "factor follow the columns %s. The chains start from principal components, so R-hat may "
        "not show this. %s.",
        series.name,
        f"higher by about {rival.gain:.0f}" if rival.is_better else "about as high",
        _names(series, rival.group),
        advice,
    )
