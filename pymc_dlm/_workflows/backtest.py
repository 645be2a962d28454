"""Forecasts from earlier times, scored against what followed."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._kernels.runtime.jit import Array, Indices
from .._model.tables.clock import rows_around
from .._posterior.plots import drawing
from .._posterior.wild import wild_warning
from .._progress import progress_bar
from .._steps.methods.base import log
from .fitting.builds import advice_for, check_spacing, with_irregular
from .fitting.predicting import (
    DRAWS,
    MAX_RHAT,
    TUNE,
    Effort,
    predict_with_retry,
    quantiles_of,
    require_observes,
)
from .fitting.sampling import built, check_counts
from .inputs import check_probability, one_series
from .many.batches import held_back


def crps(draws: Array, actual: Array) -> Array:
    """E|X − y| − E|X − X′| / 2 for each column, without bias in the number of draws."""
    n = len(draws)
    errors = np.sort(draws - actual, 0)
    with np.errstate(invalid="ignore"):
        score = np.abs(errors).mean(0) - (2 * np.arange(n) + 1 - n) @ errors / (n * (n - 1))
    return np.where(np.isinf(errors).any(0), np.inf, score)


def _spaced_lengths(seen: Indices, rows: int, horizon: int, count: Any) -> list[int]:
    """`count` lengths within the stretch that has values, of which `seen` are the row numbers."""
    check_counts(cutoffs=count)
    start = int(seen[0])
    # A shorter gap at the end still leaves the last forecast something to be scored against.
    stop = rows if rows - seen[-1] <= horizon else int(seen[-1]) + 1
    last, middle = stop - horizon, (start + stop) // 2
    step = int(np.clip((last - middle) // max(count - 1, 1), 1, horizon))
    first = last - step * (count - 1)
    if first <= start:
        raise ValueError(
            f"y has {stop - start} rows from its first value on, too few for {count} cutoffs and "
            f"a horizon of {horizon}. The argument cutoffs is a count, or else a list of times."
        )
    return list(range(first, last + 1, step))


def _lengths(y: pd.Series, horizon: int, cutoffs: Any) -> list[int]:
    """The number of rows that each fit sees."""
    seen = np.flatnonzero(y.notna())
    if not len(seen):
        raise ValueError("y has no values that are not missing.")
    if isinstance(cutoffs, numbers.Number):
        return _spaced_lengths(seen, len(y), horizon, cutoffs)
    times = [cutoffs] if np.ndim(cutoffs) == 0 else list(cutoffs)
    lengths = [rows_around(y.index, time, "Each cutoff")[1] for time in times]
    for time, length in zip(times, lengths, strict=True):
        if not seen[0] < length <= len(y) - horizon:
            raise ValueError(
                f"The cutoff {time} needs data up to it and {horizon} rows after it, but y has its "
                f"first value at {y.index[seen[0]]} and ends at {y.index[-1]}."
            )
    if not lengths or len(set(lengths)) < len(lengths):
        raise ValueError(f"cutoffs must be times in different rows of y; got {times}.")
    return sorted(lengths)


def backtest(
    build: Callable[[pd.Series], Any],
    y: Any,
    *,
    horizon: int,
    cutoffs: Any = 5,
    random_seed: Any = None,
    prob: float = 0.9,
    draws: int = DRAWS,
    tune: int = TUNE,
    chains: int = 1,
    progressbar: bool = True,
    irregular: bool = False,
) -> pd.DataFrame:
    """Refit a model at several past times, and score its forecasts against what followed.

    Parameters
    ----------
    build : callable
        Takes y up to a cutoff, as a Series, and returns a `pm.Model` that observes it.
        `auto_model` is one.
    y : Series or array
    horizon : int
        How many times to forecast from each cutoff.
    cutoffs : int or list of times
        The last time that each fit sees, or a number of them. Those end `horizon` rows before the
        data do. They are `horizon` rows apart, or closer if the first would be in y's first half.
        Gaps before the first value do not count, nor do `horizon` or more after the last.
    random_seed : int or numpy.random.Generator, optional
        A forecast depends on this and the data up to its cutoff alone.
    prob : float
        The probability between `lower` and `upper`.
    draws, tune, chains : int
        As for `forecast_many`. It warns of a fit that has not converged, and of a wild forecast.
    progressbar : bool
    irregular : bool
        Accept dates that skip some times, as a model with `irregular=True` does by itself. It is
        passed on to a `build` that takes it, as `auto_model` does.

    Returns
    -------
    DataFrame
        A row for each `cutoff` and `horizon`, with its `time` and `actual` value, the forecast's
        `mean`, `lower` and `upper`, and `crps`. That is the continuous ranked probability score: an
        error in the data's units that also judges the spread. It is NaN where y is missing.

    Examples
    --------
    >>> table = dlm.backtest(dlm.auto_model, flow, horizon=5, cutoffs=2, progressbar=False)
    >>> table["cutoff"].unique().tolist()
    [1960, 1965]
    """
    if not callable(build):
        raise TypeError("build must be a function from a series to its model, such as auto_model.")
    check_counts(horizon=horizon)
    check_probability(prob, "prob")
    data, effort, tables = one_series(y), Effort.read(draws, tune, chains), []
    lengths = _lengths(data, horizon, cutoffs)
    build = with_irregular(build, irregular)
    entropy = np.random.default_rng(random_seed).integers(2**63, size=2).tolist()
    with held_back() as notices, progress_bar(progressbar) as progress:
        for n in progress.track(lengths, description="Backtesting"):
            past, after, cutoff = data.iloc[:n], data.iloc[n : n + horizon], data.index[n - 1]
            try:
                with advice_for(build):
                    model = built(build, past.copy())
                    require_observes(model, past)
                    check_spacing(model, data.index[: n + horizon], irregular)
                    rng = np.random.default_rng([*entropy, n])
                    values, rhat, wild = predict_with_retry(
                        model, horizon, after.index, effort, rng
                    )
            except Exception as error:
                error.add_note(f"This was in the backtest's fit up to {cutoff}.")
                raise
            if rhat > MAX_RHAT:
                warnings.warn(
                    f"The fit up to {cutoff} has not converged: its largest R-hat is {rhat:.2f}. "
                    "Pass more draws= and tune=, or a simpler model.",
                    stacklevel=2,
                )
            if wild is not None:
                warnings.warn(wild_warning({f"y after {cutoff}": wild}), stacklevel=2)
            actual = after.to_numpy()
            lower, upper = quantiles_of(values, [(1 - prob) / 2, (1 + prob) / 2])
            where = {"cutoff": cutoff, "horizon": np.arange(1, horizon + 1), "time": after.index}
            scores = {"actual": actual, "mean": values.mean(0), "lower": lower, "upper": upper}
            tables.append(pd.DataFrame(where | scores | {"crps": crps(values, actual)}))
    for notice in dict.fromkeys(notices):
        log.warning(notice)
    return pd.concat(tables, ignore_index=True)


def plot_backtest(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Plot a backtest's forecasts over the actual values, and its score at each horizon.

    Parameters
    ----------
    table : DataFrame
        From `backtest`.
    ax : Axes or array of two Axes, optional

    Returns
    -------
    array of two Axes

    Examples
    --------
    >>> table = dlm.backtest(dlm.auto_model, flow, horizon=5, cutoffs=2, progressbar=False)
    >>> axes = dlm.plot_backtest(table)
    """
    needed = ["cutoff", "horizon", "time", "actual", "mean", "lower", "upper", "crps"]
    if not isinstance(table, pd.DataFrame) or table.empty or set(needed) - set(table.columns):
        raise ValueError(f"table must hold rows from backtest, with the columns {needed}.")
    x, label = drawing.positions(pd.Index(table["time"])), "time"
    if x is None:
        x, label = pd.Index(pd.factorize(table["time"])[0]), "row"
    left, right = axes = drawing.panels(ax, 1, 2)[0]
    for k, rows in enumerate(table.groupby("cutoff", sort=False).indices.values()):
        own, color = table.iloc[rows], (drawing.ORANGE, drawing.BLUE)[k % 2]
        left.plot(
            x[rows], own["mean"], color=color, lw=1.3, marker="_" * (len(rows) == 1), label="mean"
        )
        if len(rows) > 1:
            left.fill_between(
                x[rows], own["lower"], own["upper"], color=color, alpha=0.2, lw=0, label="interval"
            )
        else:
            left.vlines(
                x[rows], own["lower"], own["upper"], color, alpha=0.2, lw=4, label="interval"
            )
    drawing.data_points(left, x, table["actual"].to_numpy())
    drawing.label_time(left, x, label)
    drawing.legend(left)
    seen = table.dropna(subset="actual")
    inside = seen["actual"].between(seen["lower"], seen["upper"]).sum()
    left.set_title(f"{inside} of {len(seen)} values in their intervals", loc="left", size="medium")
    right.plot(seen.groupby("horizon")["crps"].mean(), ".-", color=drawing.BLUE)
    right.locator_params(axis="x", integer=True, min_n_ticks=1)
    right.set(xlabel="horizon", ylabel="mean CRPS", ylim=(0, None))
    return axes
