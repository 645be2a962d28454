"""`backtest`: forecasts from earlier times, scored against what followed."""

import numbers
import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd
import pymc as pm

from .._kernels.runtime.jit import Array, Indices
from .._log import log
from .._model.arguments import whole_number
from .._model.tables.clock import rows_around
from .._posterior.plots import drawing
from .._posterior.wild import wild_warning
from .._progress import progress_bar
from .._types import RandomSeed
from .fitting.builds import Build, call_build, check_built_model, with_irregular
from .fitting.logs import hold_back_logs
from .fitting.predicting import (
    DRAWS,
    TUNE,
    Effort,
    JudgedForecast,
    predict_with_retry,
    quantiles_of,
)
from .fitting.rewording import advice_for
from .inputs import TableLike, check_counts, check_probability, draw_entropy, series_or_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A number of cutoffs, or their times.
Cutoffs: TypeAlias = int | Hashable | Iterable[Hashable]

_COLUMNS = ["cutoff", "horizon", "time", "actual", "mean", "lower", "upper", "crps"]


def crps(draws: Array, actual: Array) -> Array:
    """The continuous ranked probability score of each column of draws, (n, steps).

    That is E|X − y| − E|X − X′| / 2, here without bias in the number of draws.
    """
    n = len(draws)
    errors = np.sort(draws - actual, 0)
    # In a sum over all pairs, a sorted draw is added for each below it and taken for each above.
    weights = 2 * np.arange(n) + 1 - n
    with np.errstate(invalid="ignore"):
        half_mean_distance = weights @ errors / (n * (n - 1))
        score = np.abs(errors).mean(0) - half_mean_distance
    return np.where(np.isinf(errors).any(0), np.inf, score)


def _spaced_lengths(observed_rows: Indices, T: int, horizon: int, count: int) -> list[int]:
    """`count` evenly spaced training lengths, within the stretch of T rows that has values."""
    start = int(observed_rows[0])
    stop = int(observed_rows[-1]) + 1
    if T - stop < horizon:
        # So short a gap at the end still leaves the last forecast something to be scored against.
        stop = T
    last = stop - horizon
    middle = (start + stop) // 2
    spacing = int(np.clip((last - middle) // max(count - 1, 1), 1, horizon))
    first = last - spacing * (count - 1)
    if first <= start:
        raise ValueError(
            f"y has {stop - start} rows from its first value on, too few for {count} cutoffs and "
            f"a horizon of {horizon}. The argument cutoffs is a count, or else a list of times."
        )
    return list(range(first, last + 1, spacing))


def _training_lengths(y: pd.Series | pd.DataFrame, horizon: int, cutoffs: Cutoffs) -> list[int]:
    """The number of rows that each fit sees, in order."""
    observed_rows = np.flatnonzero(pd.DataFrame(y).notna().any(axis=1))
    if not len(observed_rows):
        raise ValueError("y has no values that are not missing.")
    if isinstance(cutoffs, numbers.Number):
        count = whole_number(cutoffs, "cutoffs")
        return _spaced_lengths(observed_rows, len(y), horizon, count)
    times = [cutoffs] if np.asarray(cutoffs).ndim == 0 else list(cast(Iterable, cutoffs))
    lengths = [rows_around(y.index, time, "Each cutoff")[1] for time in times]
    for time, length in zip(times, lengths, strict=True):
        if not observed_rows[0] < length <= len(y) - horizon:
            raise ValueError(
                f"The cutoff {time} needs data up to it and {horizon} rows after it, but y has its "
                f"first value at {y.index[observed_rows[0]]} and ends at {y.index[-1]}."
            )
    if not lengths or len(set(lengths)) < len(lengths):
        raise ValueError(f"cutoffs must be times in different rows of y; got {times}.")
    return sorted(lengths)


def _forecast_last_rows(
    build: Build,
    y: pd.Series | pd.DataFrame,
    horizon: int,
    effort: Effort,
    rng: np.random.Generator,
    *,
    irregular: bool,
) -> JudgedForecast:
    """Forecast the last `horizon` rows of y from a fit to the others, and warn of any doubt."""
    past = y.iloc[:-horizon]
    cutoff = past.index[-1]
    columns = 1 if y.ndim == 1 else y.shape[1]
    try:
        with advice_for(build):
            model = call_build(build, past.copy())
            check_built_model(model, past, y.index, irregular=irregular)
            forecast = predict_with_retry(model, horizon, y.index[-horizon:], effort, rng, columns)
    except Exception as error:
        error.add_note(f"This was in the backtest's fit up to {cutoff}.")
        raise
    if forecast.convergence.has_failed:
        warnings.warn(forecast.convergence.warning(f"The fit up to {cutoff}"), stacklevel=3)
    if forecast.wild is not None:
        warnings.warn(wild_warning({f"y after {cutoff}": forecast.wild}), stacklevel=3)
    return forecast


def _score(draws: Array, actual: pd.Series, cutoff: Hashable, prob: float) -> pd.DataFrame:
    """The table's rows for one cutoff."""
    lower, upper = quantiles_of(draws, [(1 - prob) / 2, (1 + prob) / 2])
    columns = {
        "cutoff": cutoff,
        "horizon": np.arange(1, len(actual) + 1),
        "time": actual.index,
        "actual": actual.to_numpy(),
        "mean": draws.mean(0),
        "lower": lower,
        "upper": upper,
        "crps": crps(draws, actual.to_numpy()),
    }
    return pd.DataFrame(columns)


def _score_columns(
    draws: Array, actual: pd.DataFrame, cutoff: Hashable, prob: float
) -> pd.DataFrame:
    """The same for a table, one column after another."""
    by_column = draws.reshape(len(draws), *actual.shape)
    tables = []
    for i, label in enumerate(actual.columns):
        table = _score(by_column[..., i], actual.iloc[:, i], cutoff, prob)
        table.insert(1, "column", [label] * len(table))
        tables.append(table)
    return pd.concat(tables)


def backtest(
    build: Callable[[pd.Series], pm.Model] | Callable[[pd.DataFrame], pm.Model],
    y: TableLike,
    *,
    horizon: int,
    cutoffs: Cutoffs = 5,
    random_seed: RandomSeed = None,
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
    y : Series, array or DataFrame
        A DataFrame of several columns goes to `build` whole, for a model such as `VAR`.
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
        With several columns, there are such rows for each `column`.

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
    series = series_or_columns(y)
    effort = Effort.read(draws, tune, chains)
    lengths = _training_lengths(series, horizon, cutoffs)
    build = with_irregular(build, irregular=irregular)
    entropy = draw_entropy(random_seed)

    score = _score if series.ndim == 1 else _score_columns
    tables = []
    with hold_back_logs() as notices, progress_bar(wanted=progressbar) as progress:
        for length in progress.track(lengths, description="Backtesting"):
            window = series.iloc[: length + horizon]
            rng = np.random.default_rng([*entropy, length])
            forecast = _forecast_last_rows(build, window, horizon, effort, rng, irregular=irregular)
            cutoff = series.index[length - 1]
            tables.append(score(forecast.draws, window.iloc[length:], cutoff, prob))
    # The fits are alike, so each of their notices is logged only once.
    for notice in dict.fromkeys(notices):
        log.warning(notice)
    return pd.concat(tables, ignore_index=True)


def _plot_one_forecast(ax: "Axes", x: pd.Index, rows: pd.DataFrame, color: str) -> None:
    """Draw the mean and the interval from one cutoff."""
    if len(rows) > 1:
        ax.plot(x, rows["mean"], color=color, lw=1.3, marker="", label="mean")
        ax.fill_between(
            x, rows["lower"], rows["upper"], color=color, alpha=0.2, lw=0, label="interval"
        )
    else:
        ax.plot(x, rows["mean"], color=color, lw=1.3, marker="_", label="mean")
        ax.vlines(x, rows["lower"], rows["upper"], color, alpha=0.2, lw=4, label="interval")


def _plot_forecasts(ax: "Axes", table: pd.DataFrame) -> None:
    """Draw the forecasts over the actual values, in colours that alternate between cutoffs."""
    x = drawing.positions(pd.Index(table["time"]))
    label = "time"
    if x is None:
        x = pd.Index(pd.factorize(table["time"])[0])
        label = "row"
    for k, rows in enumerate(table.groupby("cutoff", sort=False).indices.values()):
        color = drawing.BLUE if k % 2 else drawing.ORANGE
        _plot_one_forecast(ax, x[rows], table.iloc[rows], color)
    drawing.data_points(ax, x, table["actual"].to_numpy())
    drawing.label_time(ax, x, label)
    drawing.legend(ax)
    scored = table.dropna(subset="actual")
    inside = scored["actual"].between(scored["lower"], scored["upper"]).sum()
    ax.set_title(f"{inside} of {len(scored)} values in their intervals", loc="left", size="medium")


def _plot_scores(ax: "Axes", table: pd.DataFrame) -> None:
    scored = table.dropna(subset="actual")
    ax.plot(scored.groupby("horizon")["crps"].mean(), ".-", color=drawing.BLUE)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="horizon", ylabel="mean CRPS", ylim=(0, None))


def plot_backtest(table: pd.DataFrame, *, ax: "Axes | np.ndarray | None" = None) -> np.ndarray:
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
    if not isinstance(table, pd.DataFrame) or table.empty or set(_COLUMNS) - set(table.columns):
        raise ValueError(f"table must hold rows from backtest, with the columns {_COLUMNS}.")
    if "column" in table and table["column"].nunique() > 1:
        first = table["column"].tolist()[0]
        raise ValueError(
            f"table covers several columns. Pass one, as table[table['column'] == {first!r}]."
        )
    axes = drawing.panels(ax, 1, 2)[0]
    _plot_forecasts(axes[0], table)
    _plot_scores(axes[1], table)
    return axes
