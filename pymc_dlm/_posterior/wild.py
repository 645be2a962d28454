"""Checking a forecast against the history that it follows.

A forecast is *wild* if it lies far outside the data, or if its mean rests on a few huge draws.
"""

from collections.abc import Callable

import numpy as np

from .._kernels.runtime.jit import Array
from .._types import Mask
from .fit import Fit

_ADVICE = (
    "Plot it before you use it. The usual causes are a mistyped value, a regressor far outside its "
    "past values, and a long forecast on a log scale, where the median is sounder than the mean."
)
# The mean of fewer draws may be far out by chance.
_ENOUGH_DRAWS = 50
# The range of fewer values says little.
_ENOUGH_VALUES = 10
# A value among this many last ones sets the level that a forecast starts from.
_RECENT = 3
# A value or an interval is far out at this many times the usual distance.
_FAR = 3.0
# The share of the draws that may be far out, which is what a 90% interval leaves.
_MAX_SHARE_FAR_OUT = 0.1
# How far the draws beyond the limits may move the mean, as a share of its usual size.
_MAX_SHIFT = 0.5
# Draws are copied in this many pieces, since they may nearly fill the memory.
_PIECES = 32
# A warning names this many series after the first.
_NAMES_SHOWN = 5


def _limits(history: Array, T: int, steps: int) -> tuple[Array, Array]:
    """The lower and upper limit of a plausible mean at each horizon.

    They are the data's range, widened by as much again and by twice what a steady trend would add.
    """
    least = float(history.min())
    most = float(history.max())
    spread = most - least
    if len(history) < _ENOUGH_VALUES or spread == 0:
        spread = max(spread, abs(least), abs(most)) or 1.0
    margin = spread * (1 + 2 * np.arange(1, steps + 1) / T)
    return least - margin, most + margin


def _recent_outlier(history: Array) -> int | None:
    """Which of the last values lies far beyond all the others, as a mistyped one would."""
    if len(history) <= _ENOUGH_VALUES:
        return None
    row = int(np.abs(history - np.median(history)).argmax())
    others = np.delete(history, row)
    beyond = max(history[row] - others.max(), others.min() - history[row])
    is_recent = row >= len(history) - _RECENT
    is_far = beyond > _FAR * np.ptp(others) > 0
    return row if is_recent and is_far else None


def _mean_of(function: Callable[[Array], Array | Mask], draws: Array) -> Array:
    """The mean of a function of the draws, at each horizon."""
    sums = [function(piece).sum(0) for piece in np.array_split(draws, _PIECES)]
    return np.sum(sums, 0) / len(draws)


def _why_outside(history: Array, T: int, draws: Array) -> str | None:
    """How finite draws stray from a history, which spans T rows and has had its gaps removed."""
    lower, upper = _limits(history, T, draws.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        mean = draws.mean(0)
    excess = np.maximum(lower - mean, mean - upper)
    # The mean may have overflowed to NaN, which fails this test too.
    if not (excess <= 0).all():
        worst = excess.argmax()
        return f"its mean reaches {mean[worst]:.4g} at step {worst + 1}"

    margin = (_FAR - 1) * (upper - history.max())
    share_far_out = _mean_of(lambda x: (x < lower - margin) | (x > upper + margin), draws)
    if share_far_out.max() > _MAX_SHARE_FAR_OUT:
        worst = share_far_out.argmax()
        least, most = np.quantile(draws[:, worst], [0.05, 0.95])
        return f"its 90% interval is {least:.4g} to {most:.4g} at step {worst + 1}"

    # Under intermittent demand a mean may be far too large, and yet below the largest sale.
    clipped_mean = _mean_of(lambda x: x.clip(lower, upper), draws)
    usual_size = np.abs(clipped_mean) + (np.abs(history).mean() or 1.0)
    shift = np.abs(mean - clipped_mean) / usual_size
    if shift.max() > _MAX_SHIFT:
        worst = shift.argmax()
        return (
            f"draws as large as {np.abs(draws[:, worst]).max():.4g} move its mean from "
            f"{clipped_mean[worst]:.4g} to {mean[worst]:.4g} at step {worst + 1}"
        )
    return None


def why_wild(history: Array, draws: Array) -> str | None:
    """What is wrong with forecast draws, (n, steps), of a series with gaps; None if nothing is."""
    is_finite = np.isfinite(draws.min(0)) & np.isfinite(draws.max(0))
    if not is_finite.all():
        return f"some draws are not finite from step {is_finite.argmin() + 1}, so it has no mean"
    rows = np.flatnonzero(~np.isnan(history))
    if not len(rows) or len(draws) < _ENOUGH_DRAWS:
        return None
    values = history[rows]
    exception = ""
    # An outlier that the forecast follows must not widen the limits that would catch it.
    outlier = _recent_outlier(values)
    if outlier is not None:
        exception = f", but for a recent value of {values[outlier]:.4g}"
        values = np.delete(values, outlier)
    span = int(rows[-1] + 1 - rows[0])
    reason = _why_outside(values, span, draws)
    if reason is None:
        return None
    data_range = f"{values.min():.4g} and {values.max():.4g}"
    return f"{reason}, while the data lie between {data_range}{exception}"


def wild_series(fit: Fit, observations: Array) -> dict[str, str]:
    """The reason for each series and column whose forecast, (chain, draw, ...), is wild."""
    if fit.recorded is None:
        return {}
    count = observations.shape[0] * observations.shape[1]
    draws = observations.reshape(count, *fit.batch, -1, fit.m)
    reasons = {}
    for *position, column in np.ndindex(*fit.batch, fit.m):
        reason = why_wild(fit.recorded[*position, :, column], draws[:, *position, :, column])
        if reason is not None:
            labels = fit.labels_at(position, column)
            name = f"{fit.name}[{', '.join(labels)}]" if labels else fit.name
            reasons[name] = reason
    return reasons


def wild_warning(reasons: dict[str, str], cause: str | None = None) -> str:
    """One message for the wild forecasts among several series, by their names.

    A known `cause` takes the place of the usual ones.
    """
    first, *others = reasons
    message = f"The forecast of {first} is wild: {reasons[first]}."
    if others:
        names = ", ".join(others[:_NAMES_SHOWN])
        if len(others) > _NAMES_SHOWN:
            names += f" and {len(others) - _NAMES_SHOWN} more"
        message += f" The same holds for {names}."
    return f"{message} {cause or _ADVICE}"
