"""The default prior of holidays: wide where the data can overrule it, and narrow elsewhere.

On a log scale, a normal effect with standard deviation s multiplies the mean by exp(s² / 2). So a
width that is harmless once an effect has been seen would inflate the forecast of one that has not.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._graph.tracer import Examples
from ..._kernels.runtime.jit import Array
from ..._types import Mask
from ..observations.family.bound import BoundFamily
from ..observations.family.named import FromFunction, as_family
from ..observations.kinds import Recording

# On a log or logit scale, the standard deviations of an effect that the data show, and of one that
# they do not. The second raises a mean by under 5%.
_SEEN = 2.0
_UNSEEN = 0.3
# On the data's own scale, this share of their level keeps a 90% interval above zero.
_ABOVE_ZERO = 0.6
# Negative data have no floor at zero, so an effect may be this many times their lowest value.
_BELOW_ZERO = 3
# The columns are counts of days, so anything this small is rounding.
_ROUNDING = 1e-8
# The same, for an entry of a projection.
_PROJECTION_ROUNDING = 1e-12


class EffectSizes(NamedTuple):
    """For each series, the standard deviations of effects that the data show and do not show."""

    seen: Array
    unseen: Array
    is_observed: Mask  # (..., T): the rows that say something about the signal
    is_linear: bool  # the signal is on the data's own scale


def _recent_mean(y: Array) -> float:
    """The mean of the last quarter of a series' values, or NaN if it has none."""
    y = y[~np.isnan(y)]
    return float(y[3 * len(y) // 4 :].mean()) if len(y) else np.nan


def _largest_unseen(y: Array) -> Array:
    """The largest standard deviation that suits untransformed data of this level."""
    count = np.maximum((~np.isnan(y)).sum(-1), 1)
    overall_mean = np.nansum(y, -1) / count
    level = np.maximum(np.apply_along_axis(_recent_mean, -1, y), overall_mean)
    lowest = np.fmin.reduce(y, -1)
    size = np.maximum(_ABOVE_ZERO * level, -_BELOW_ZERO * lowest)
    return np.where(size > 0, size, np.inf)


def _range(y: Array) -> Array:
    """The range of each series. For a constant one it is the value's size, but at least 1."""
    span = np.fmax.reduce(y, -1) - np.fmin.reduce(y, -1)
    magnitude = np.fmax.reduce(np.abs(y), -1)
    return np.where(span > 0, span, np.fmax(magnitude, 1.0))


def effect_sizes(
    y: Array, indexes: tuple[pd.Index | None, ...], recording: Recording
) -> EffectSizes | None:
    """The sizes for data (..., T), after any Box–Cox transform.

    There are none if the family is a function, since the scale of its signal is then unknown.
    """
    family = None if recording.family is None else as_family(recording.family)
    if isinstance(family, FromFunction):
        return None
    is_observed = ~np.isnan(y)
    if family is not None and family._size:
        # A row with no trials or no exposure says nothing.
        size = BoundFamily.read(family, y, indexes, is_vector=True).arguments[family._size]
        is_observed &= Examples()(size) != 0
    if family is not None and not family._is_identity:
        return EffectSizes(
            seen=np.array(_SEEN), unseen=np.array(_UNSEEN), is_observed=is_observed, is_linear=False
        )
    seen = _range(y)
    if recording.boxcox is None:
        unseen = _largest_unseen(y)
    else:
        # The transform z changes by 1 + λz for each unit of the data's logarithm.
        unseen = _UNSEEN * (1 + recording.boxcox * np.apply_along_axis(_recent_mean, -1, y))
    return EffectSizes(
        seen=seen,
        unseen=np.fmin(seen, unseen),
        is_observed=is_observed,
        is_linear=recording.boxcox is None,
    )


def _never_seen(X: Array) -> Array:
    """The projection on the effects whose columns are zero."""
    is_zero = (np.abs(X) < _ROUNDING).all(axis=0)
    return np.diag(is_zero.astype(float))


def _unidentified(X: Array, others: Array) -> Array:
    """The projection on the combinations of X's columns that are zero, or that `others` mimic."""
    if others.size:
        others = others / np.maximum(np.abs(others).max(0), _ROUNDING)
        coefficients = np.linalg.lstsq(others, X, rcond=_ROUNDING)[0]
        X = X - others @ coefficients
    projection = _never_seen(X)
    seen = np.flatnonzero(np.diagonal(projection) == 0)
    values, vectors = np.linalg.eigh(X[:, seen].T @ X[:, seen])
    null = vectors[:, values < _ROUNDING * values.max(initial=1.0)]
    block = null @ null.T
    # Exact zeros keep the other effects independent, which makes them much quicker to filter.
    projection[np.ix_(seen, seen)] = np.where(np.abs(block) < _PROJECTION_ROUNDING, 0.0, block)
    return projection


def default_covariance(X: Array, others: Array, sizes: EffectSizes) -> Array:
    """The prior covariance, (..., k, k), of the effects of the columns of X, (T, k).

    `others`, (T, j), has the columns of the model's other effects that have flat priors.
    """
    T, k = X.shape
    batch = sizes.is_observed.shape[:-1]
    # Series with the same gaps share one projection.
    patterns, pattern_of = np.unique(sizes.is_observed.reshape(-1, T), axis=0, return_inverse=True)
    if sizes.is_linear:
        # Here a width does not move the mean, so independent effects are worth keeping.
        projections = np.array([_never_seen(X[rows]) for rows in patterns])
    else:
        projections = np.array([_unidentified(X[rows], others[rows]) for rows in patterns])
    unknown = projections[0] if len(patterns) == 1 else projections[pattern_of.reshape(batch)]
    seen = sizes.seen[..., None, None]
    unseen = sizes.unseen[..., None, None]
    return seen**2 * (np.eye(k) - unknown) + unseen**2 * unknown
