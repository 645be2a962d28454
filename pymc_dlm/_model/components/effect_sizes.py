"""The default prior of holidays: wide where the data can overrule it, and narrow elsewhere.

On a log scale, a normal effect with standard deviation s multiplies the mean by exp(s² / 2). So a
width that is harmless once an effect has been seen would inflate the forecast of one that has not.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._graph.tracer import Examples
from ..._kernels.runtime.jit import Array
from ..observations.emission import Emission, as_family
from ..observations.families import FromFunction
from ..observations.kinds import Recording

# Standard deviations on a log or logit scale. The second raises a mean by under 5%.
_SEEN, _UNSEEN = 2.0, 0.3
# On the data's own scale, this share of their level keeps a 90% interval above zero.
_ABOVE_ZERO = 0.6
# The columns are counts of days, so anything this small is rounding.
_ROUNDING = 1e-8


class EffectSizes(NamedTuple):
    """For each series, the standard deviations of effects that the data show and do not show."""

    seen: Array
    unseen: Array
    is_observed: NDArray[np.bool_]  # (..., T): the rows that say something about the signal
    is_linear: bool  # the signal is on the data's own scale


def _recent_mean(y: Array) -> float:
    """Over the last quarter of a series' values; NaN if it has none."""
    y = y[~np.isnan(y)]
    return float(y[3 * len(y) // 4 :].mean()) if len(y) else np.nan


def _on_own_scale(y: Array) -> Array:
    """The most that suits data of this level. Negative data have no floor to respect."""
    count = np.maximum((~np.isnan(y)).sum(-1), 1)
    level = np.maximum(np.apply_along_axis(_recent_mean, -1, y), np.nansum(y, -1) / count)
    size = np.maximum(_ABOVE_ZERO * level, -3 * np.fmin.reduce(y, -1))
    return np.where(size > 0, size, np.inf)


def effect_sizes(
    y: Array, indexes: tuple[pd.Index | None, ...], recording: Recording
) -> EffectSizes | None:
    """For data (..., T), after any Box–Cox transform. None if their signal's scale is unknown."""
    family = None if recording.family is None else as_family(recording.family)
    if isinstance(family, FromFunction):
        return None
    is_observed = ~np.isnan(y)
    if family is not None and family._size:
        size = Emission.read(family, y, indexes, True).arguments[family._size]
        is_observed &= Examples()(size) != 0
    if family is not None and not family._is_identity:
        return EffectSizes(np.array(_SEEN), np.array(_UNSEEN), is_observed, is_linear=False)
    span = np.fmax.reduce(y, -1) - np.fmin.reduce(y, -1)
    seen = np.where(span > 0, span, np.fmax(np.fmax.reduce(np.abs(y), -1), 1.0))
    if recording.boxcox is None:
        unseen = _on_own_scale(y)
    else:
        # The transform z changes by 1 + λz for each unit of the data's logarithm.
        unseen = _UNSEEN * (1 + recording.boxcox * np.apply_along_axis(_recent_mean, -1, y))
    return EffectSizes(seen, np.fmin(seen, unseen), is_observed, recording.boxcox is None)


def _never_seen(X: Array) -> Array:
    """The projection on the effects whose columns are zero."""
    return np.diag(1.0 * (np.abs(X) < _ROUNDING).all(0))


def _unidentified(X: Array, others: Array) -> Array:
    """The projection on the combinations of X's columns that are zero, or that `others` mimic."""
    if others.size:
        others = others / np.maximum(np.abs(others).max(0), _ROUNDING)
        X = X - others @ np.linalg.lstsq(others, X, rcond=_ROUNDING)[0]
    projection = _never_seen(X)
    seen = np.flatnonzero(np.diagonal(projection) == 0)
    values, vectors = np.linalg.eigh(X[:, seen].T @ X[:, seen])
    null = vectors[:, values < _ROUNDING * values.max(initial=1.0)]
    block = null @ null.T
    # Exact zeros keep the other effects independent, which makes them much quicker to filter.
    projection[np.ix_(seen, seen)] = np.where(np.abs(block) < 1e-12, 0.0, block)
    return projection


def default_covariance(X: Array, others: Array, sizes: EffectSizes) -> Array:
    """(..., k, k), for the effects of X, (T, k). Those of `others`, (T, j), have flat priors."""
    (T, k), batch = X.shape, sizes.is_observed.shape[:-1]
    patterns, pattern_of = np.unique(sizes.is_observed.reshape(-1, T), axis=0, return_inverse=True)
    if sizes.is_linear:
        # Here a width does not move the mean, so independent effects are worth keeping.
        projections = np.array([_never_seen(X[rows]) for rows in patterns])
    else:
        projections = np.array([_unidentified(X[rows], others[rows]) for rows in patterns])
    unknown = projections[0] if len(patterns) == 1 else projections[pattern_of.reshape(batch)]
    seen, unseen = sizes.seen[..., None, None], sizes.unseen[..., None, None]
    return seen**2 * (np.eye(k) - unknown) + unseen**2 * unknown
