"""Checking a forecast against the history that it follows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.runtime.jit import Array
from .fit import Fit

_ADVICE = (
    "Plot it before you use it. The usual causes are a mistyped value, a regressor far outside its "
    "past values, and a long forecast on a log scale, where the median is sounder than the mean."
)
# The mean of fewer draws may be far out by chance, and the range of fewer values says little.
_ENOUGH_DRAWS, _ENOUGH_VALUES = 50, 10
# A value among this many last ones sets the level that a forecast starts from.
_RECENT = 3
# A value or an interval is far out at this many times the usual distance.
_FAR = 3.0
# Draws are copied in this many pieces, since they may nearly fill the memory.
_PIECES = 32


def _limits(history: Array, T: int, steps: int) -> tuple[Array, Array]:
    """At each step: the data's range, widened by as much again and by twice a steady trend's."""
    least, most = float(history.min()), float(history.max())
    spread = most - least
    if len(history) < _ENOUGH_VALUES or spread == 0:
        spread = max(spread, abs(least), abs(most)) or 1.0
    margin = spread * (1 + 2 * np.arange(1, steps + 1) / T)
    return least - margin, most + margin


def _typo(history: Array) -> int | None:
    """Which of the last values lies far beyond all the others, and so must not widen the limits."""
    if len(history) <= _ENOUGH_VALUES:
        return None
    row = int(np.abs(history - np.median(history)).argmax())
    others = np.delete(history, row)
    beyond = max(history[row] - others.max(), others.min() - history[row])
    is_recent = row >= len(history) - _RECENT
    return row if is_recent and beyond > _FAR * np.ptp(others) > 0 else None


def _mean_of(function: Callable[[Array], NDArray[Any]], draws: Array) -> Array:
    sums = [function(piece).sum(0) for piece in np.array_split(draws, _PIECES)]
    return np.sum(sums, 0) / len(draws)


def _why_outside(history: Array, T: int, draws: Array) -> str | None:
    """For finite draws, and a history of T rows without its gaps."""
    lower, upper = _limits(history, T, draws.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        mean = draws.mean(0)
    excess = np.maximum(lower - mean, mean - upper)
    if not (excess <= 0).all():
        step = excess.argmax()
        return f"its mean reaches {mean[step]:.4g} at step {step + 1}"

    margin = (_FAR - 1) * (upper - history.max())
    far_out = _mean_of(lambda x: (x < lower - margin) | (x > upper + margin), draws)
    if far_out.max() > 0.1:
        step = far_out.argmax()
        least, most = np.quantile(draws[:, step], [0.05, 0.95])
        return f"its 90% interval is {least:.4g} to {most:.4g} at step {step + 1}"

    # Under intermittent demand a mean may be far too large, and yet below the largest sale.
    tamed = _mean_of(lambda x: x.clip(lower, upper), draws)
    shift = np.abs(mean - tamed) / (np.abs(tamed) + (np.abs(history).mean() or 1.0))
    if shift.max() > 0.5:
        step = shift.argmax()
        return (
            f"draws as large as {np.abs(draws[:, step]).max():.4g} move its mean from "
            f"{tamed[step]:.4g} to {mean[step]:.4g} at step {step + 1}"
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
    history, exception = history[rows], ""
    if (row := _typo(history)) is not None:
        exception = f", but for a recent value of {history[row]:.4g}"
        history = np.delete(history, row)
    reason = _why_outside(history, int(rows[-1] + 1 - rows[0]), draws)
    if reason is None:
        return None
    least, most = history.min(), history.max()
    return f"{reason}, while the data lie between {least:.4g} and {most:.4g}{exception}"


def wild_series(fit: Fit, observations: Array) -> dict[str, str]:
    """The reason for each series and column whose forecast, (chain, draw, ...), is wild."""
    if fit.recorded is None:
        return {}
    count = observations.shape[0] * observations.shape[1]
    draws = observations.reshape(count, *fit.batch, -1, fit.m)
    axes = [*fit.batch_axes.values(), *(fit.column_axis.values() if fit.m > 1 else ())]
    found = {}
    for *position, column in np.ndindex(*fit.batch, fit.m):
        reason = why_wild(fit.recorded[*position, :, column], draws[:, *position, :, column])
        if reason is not None:
            labels = [str(x[i]) for x, i in zip(axes, [*position, column], strict=False)]
            found[f"{fit.name}[{', '.join(labels)}]" if labels else fit.name] = reason
    return found


def wild_warning(reasons: dict[str, str], shown: int = 5) -> str:
    """One message for the wild forecasts among several series, by their names."""
    (first, reason), *others = reasons.items()
    message = f"The forecast of {first} is wild: {reason}."
    if others:
        names = ", ".join(name for name, _ in others[:shown])
        more = f" and {len(others) - shown} more" if len(others) > shown else ""
        message += f" The same holds for {names}{more}."
    return f"{message} {_ADVICE}"
