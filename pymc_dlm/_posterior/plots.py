"""Plots of states, components, forecasts and residuals."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from .._kernels.runtime.jit import Array
from .._model.arguments import whole_number
from .._model.series import Position, by_position
from . import drawing, footprints
from .fit import Fit
from .forecasts import forecast_of
from .residuals import residuals_of
from .states import components_of, parts_of, states_of

# More draws than this, over all chains, would not change a picture.
_ENOUGH_DRAWS = 2000
# Copies of other states, and halves of rotations, which mean little on their own.
_AUXILIARY = re.compile(r"_(lag\d+|cos\d+|sin\d+|ahead)$")


def _open(idata: Any, model: Any, name: str | None, draws: int | None) -> Fit:
    drawing.pyplot()
    fit = Fit(idata, model, name, draws)
    if draws is None:
        fit.draws.count = min(fit.draws.count, -(-_ENOUGH_DRAWS // fit.draws.chains))
    return fit


def _require_room(fit: Fit, *parts: footprints.Footprint, times: int = 0) -> None:
    """Quantiles and autocorrelations take a few copies of one line's draws, besides the results."""
    footprints.require(fit, *parts, spare=3 * max(fit.T, times))


def _chosen_series(fit: Fit, series: Any, panels_each: int) -> list[Position]:
    labels = {i: _label_of(fit, i) for i in np.ndindex(fit.batch)}
    chosen = list(labels)
    if series is not None:
        places = {label: i for i, label in labels.items() if i}
        wanted = series if isinstance(series, list) else [series]
        if not wanted or any(label not in places for label in wanted):
            known = f"such as {next(iter(places))!r}" if places else "but there is only one"
            raise ValueError(f"series must name series of {fit.name!r}, {known}; got {series!r}.")
        chosen = [places[label] for label in wanted]
    if len(chosen) * panels_each > drawing.MAX_PANELS:
        raise ValueError(
            f"The plot would have {len(chosen) * panels_each} rows, and the limit is "
            f"{drawing.MAX_PANELS}. Choose fewer with series=, or with states= in plot_states."
        )
    return chosen


def _label_of(fit: Fit, position: Position) -> Any:
    labels = tuple(x[i] for x, i in zip(fit.batch_axes.values(), position, strict=True))
    return labels[0] if len(labels) == 1 else labels


def _title(fit: Fit, position: Position, what: str, column: int | None = None) -> str:
    words = [str(x[i]) for x, i in zip(fit.batch_axes.values(), position, strict=True)]
    if column is not None and fit.m > 1:
        words += [str(x[column]) for x in fit.column_axis.values()]
    return textwrap.fill(f"{what}: {', '.join(words)}" if words else what, 22)


def _pooled(fit: Fit, result: xr.DataArray, position: Position, last: int) -> Array:
    """One line's draws from all chains, (n, times). `last` picks its state or column."""
    values: Any = result.to_numpy()
    values = values[:, :, *position]
    values = values[..., last] if values.ndim == 4 else values
    return values.reshape(-1, values.shape[-1])


def _times(fit: Fit) -> tuple[pd.Index, str]:
    index = fit.time_axis[fit.labels.time_dim]
    x = drawing.positions(index)
    if x is None:
        return pd.RangeIndex(fit.T), "row"
    return x, str(index.name or fit.labels.time_dim)


def _show_data(
    ax: Any, fit: Fit, x: pd.Index, position: Position, column: int | None, points: bool = True
) -> None:
    """The last len(x) values of a column and its gaps; with no column, the wholly missing rows."""
    if fit.recorded is None:
        return
    y = fit.recorded[position][fit.T - len(x) :]
    drawing.shade_gaps(ax, x, np.fmax.reduce(y, axis=1) if column is None else y[:, column])
    if column is not None and points:
        drawing.data_points(ax, x, y[:, column])


def _fitted_name(fit: Fit) -> str:
    """The part of a decomposition that is on the data's scale."""
    is_same = fit.dlm.observer is None or fit.labels.emission.family._is_identity
    return "fitted" if is_same and not fit.dlm.inputs.observation.is_transformed else "response"


def _finish(axes: Any, x: pd.Index, label: str) -> Any:
    for ax in axes:
        drawing.label_time(ax, x, label if ax is axes[-1] else "")
    drawing.legend(axes[0], axes[1:])
    return axes[0] if len(axes) == 1 else axes


def _state_names(fit: Fit) -> list[str]:
    return [*fit.labels.states, *(x.remainder for x in fit.labels.parts if x.remainder)]


def _chosen_states(fit: Fit, states: str | Sequence[str] | None) -> list[int]:
    names = _state_names(fit)
    if states is None:
        regressions = [part.name for part in fit.labels.parts if part.regressors is not None]
        main = [
            k
            for k, name in enumerate(names)
            if fit.labels.part_of(k) in regressions or not _AUXILIARY.search(name)
        ]
        return main or list(range(fit.p))
    wanted = [states] if isinstance(states, str) else list(states)
    if not wanted or any(name not in names for name in wanted):
        raise ValueError(f"states must be among {list(names)}; got {states!r}.")
    return [names.index(name) for name in wanted]


def _column_tracked(arrays: Mapping[str, Any], k: int) -> int | None:
    """The column of which state k is the level, so that both share a scale."""
    F, G, A = arrays["F"], arrays["G"], arrays["A"]
    columns = np.flatnonzero((F[:, :, k] == 1).all(0) & (A == 0).all(0))
    alone = F.shape[-1] == 1
    return int(columns[0]) if len(columns) == 1 and (alone or (G[:, k, k] == 1).all()) else None


def plot_states(
    idata: Any,
    *,
    model: Any = None,
    name: str | None = None,
    states: str | Sequence[str] | None = None,
    series: Any = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    ax: Any = None,
) -> Any:
    """Plot states with their 50% and 90% bands, one to a panel. A level is shown with the data.

    Parameters
    ----------
    idata, model, name, random_seed, progressbar
        As for `sample_states`.
    states : str or list of str, optional
        The default leaves out lagged copies and Fourier terms; see `plot_components` for those.
    series : label or list of labels, optional
        Which independent series to show. The default is all.
    draws : int, optional
        How many for each chain. The default is at most 2,000 over all chains.
    ax : Axes or array of Axes, optional
        One for each panel. A single Axes is split if the plot has several.

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> ax = dlm.plot_states(idata, model=model)
    """
    fit = _open(idata, model, name, draws)
    chosen, (x, label) = _chosen_states(fit, states), _times(fit)
    rows = [(i, k) for i in _chosen_series(fit, series, len(chosen)) for k in chosen]
    arrays = by_position(fit.arrays("F", "G", "A"), fit.batch)
    _require_room(fit, footprints.of_states(fit))
    result = states_of(fit, random_seed=random_seed, progressbar=progressbar)
    axes = drawing.panels(ax, len(rows))[:, 0]
    for panel, (position, k) in zip(axes, rows, strict=True):
        is_comparable = _fitted_name(fit) == "fitted" and k < fit.p
        column = _column_tracked(arrays[position], k) if is_comparable else None
        _show_data(panel, fit, x, position, column)
        drawing.bands(panel, x, _pooled(fit, result, position, k))
        drawing.label_values(panel, _title(fit, position, _state_names(fit)[k]))
    return _finish(axes, x, label)


def plot_components(
    idata: Any,
    *,
    effects: bool = False,
    model: Any = None,
    name: str | None = None,
    series: Any = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    ax: Any = None,
) -> Any:
    """Plot the data with the fitted values, and under them each component's contribution.

    Parameters
    ----------
    idata, model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.
    effects : bool
        As for `decompose`.

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> axes = dlm.plot_components(idata, model=model)
    """
    fit = _open(idata, model, name, draws)
    names, (x, label) = (
        [_fitted_name(fit), *(part.name for part in parts_of(fit, effects))],
        _times(fit),
    )
    chosen = _chosen_series(fit, series, len(names) * fit.m)
    rows = [(i, j, part) for i in chosen for j in range(fit.m) for part in names]
    _require_room(fit, footprints.of_components(fit, len(names)))
    result = components_of(fit, effects, random_seed=random_seed, progressbar=progressbar)
    axes = drawing.panels(ax, len(rows))[:, 0]
    for panel, (position, column, part) in zip(axes, rows, strict=True):
        _show_data(panel, fit, x, position, column, points=part == names[0])
        drawing.bands(panel, x, _pooled(fit, result[part], position, column))
        drawing.label_values(panel, _title(fit, position, part, column))
    return _finish(axes, x, label)


def plot_forecast(
    idata: Any,
    steps: int,
    *,
    future: Mapping[str, Any] | None = None,
    times: Any = None,
    history: int | None = None,
    model: Any = None,
    name: str | None = None,
    series: Any = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    ax: Any = None,
) -> Any:
    """Plot the data and the fitted values, followed by a forecast of the observations.

    The forecast's bands include the observations' noise, and those of the fitted values do not.

    Parameters
    ----------
    idata, steps, future, times
        As for `forecast`. If the future times have no labels, the axis counts steps ahead.
    history : int, optional
        Show only this many of the last times of the data.
    model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> ax = dlm.plot_forecast(idata, 20, history=50, model=model)
    """
    fit, options = _open(idata, model, name, draws), {"progressbar": progressbar}
    rows = [(i, j) for i in _chosen_series(fit, series, fit.m) for j in range(fit.m)]
    shown = fit.T if history is None else min(whole_number(history, "history"), fit.T)
    steps = whole_number(steps, "steps")
    decomposition = footprints.of_components(fit, len(fit.labels.parts) + 1)
    _require_room(fit, footprints.of_forecast(fit, steps), decomposition, times=steps)
    rng = np.random.default_rng(random_seed)
    ahead = forecast_of(fit, steps, future, times, random_seed=rng, **options)["observations"]
    parts = components_of(_open(idata, model, name, draws), random_seed=rng, **options)
    fitted = parts[_fitted_name(fit)]
    (x, label), index = _times(fit), ahead.indexes.get(fit.labels.time_dim)
    later = None if index is None or label == "row" else drawing.positions(index)
    if later is None or isinstance(later, pd.DatetimeIndex) != isinstance(x, pd.DatetimeIndex):
        x, later, label = pd.RangeIndex(1 - fit.T, 1), pd.RangeIndex(1, steps + 1), "steps ahead"
    x = x[-shown:]
    axes = drawing.panels(ax, len(rows))[:, 0]
    for panel, (position, column) in zip(axes, rows, strict=True):
        _show_data(panel, fit, x, position, column)
        drawing.bands(panel, x, _pooled(fit, fitted, position, column)[:, -shown:], "fitted")
        draws_ahead = _pooled(fit, ahead, position, column)
        drawing.bands(panel, later, draws_ahead, "forecast", drawing.ORANGE)
        drawing.label_values(panel, _title(fit, position, fit.name, column))
    return _finish(axes, x, label)


def _autocorrelations(errors: Array, lags: int) -> Array:
    """(n, lags) from (n, T). Gaps keep their place in time, and add nothing to the sums."""
    e = np.nan_to_num(errors - np.nanmean(errors, axis=1, keepdims=True))
    sums = [np.einsum("nt,nt->n", e[:, k:], e[:, : e.shape[1] - k]) for k in range(lags + 1)]
    return np.stack(sums[1:], axis=1) / sums[0][:, None]


def _draw_autocorrelation(ax: Any, errors: Array, lags: int) -> None:
    lag, present = np.arange(1, lags + 1), ~np.isnan(errors[0])
    pairs = np.array([(present[k:] & present[:-k]).sum() for k in lag])
    limit = ndtri(0.95) * np.sqrt(pairs) / present.sum()
    ax.fill_between(lag, -limit, limit, color="0.88", lw=0, label="90% for white noise")
    median = np.median(_autocorrelations(errors, lags), axis=0)
    ax.vlines(lag, 0, median, color=drawing.BLUE)
    ax.plot(lag, median, ".", color=drawing.BLUE)
    ax.axhline(0, color="0.4", lw=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag", ylabel="autocorrelation")


def _draw_quantiles(ax: Any, errors: Array) -> None:
    ordered = np.sort(errors[:, ~np.isnan(errors[0])], axis=1)
    normal = ndtri((np.arange(ordered.shape[1]) + 0.5) / ordered.shape[1])
    ax.axline((0, 0), slope=1, color="0.4", lw=0.8)
    ax.plot(normal, np.median(ordered, axis=0), ".", color=drawing.BLUE, ms=4)
    ax.set(xlabel="normal quantile", ylabel="residual quantile")


def plot_residuals(
    idata: Any,
    *,
    model: Any = None,
    name: str | None = None,
    lags: int | None = None,
    series: Any = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    ax: Any = None,
) -> Any:
    """Plot the standardised one-step errors, their autocorrelation and their normal quantiles.

    The last two are computed for each draw, and their medians are shown.

    Parameters
    ----------
    idata, model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.
    lags : int, optional
        The default is 25, or half the series' length if that is less.

    Returns
    -------
    array of Axes
        Of shape (3,), or (rows, 3) for several series or columns.

    Examples
    --------
    >>> axes = dlm.plot_residuals(idata, lags=10, model=model)
    """
    fit = _open(idata, model, name, draws)
    lags = min(25, fit.T // 2) if lags is None else whole_number(lags, "lags")
    if lags >= fit.T:
        raise ValueError(f"lags must be less than the series' length, {fit.T}; got {lags}.")
    rows = [(i, j) for i in _chosen_series(fit, series, fit.m) for j in range(fit.m)]
    _require_room(fit, footprints.of_residuals(fit))
    result, (x, label) = residuals_of(fit, progressbar, random_seed), _times(fit)
    lines = [_pooled(fit, result, position, column) for position, column in rows]
    for errors, (position, column) in zip(lines, rows, strict=True):
        if (~np.isnan(errors[0])).sum() < 2:
            title = _title(fit, position, fit.name, column)
            raise ValueError(f"{title} has fewer than two residuals to plot.")
    axes = drawing.panels(ax, len(rows), 3)
    for (left, middle, right), errors, (position, column) in zip(axes, lines, rows, strict=True):
        _show_data(left, fit, x, position, column, points=False)
        left.axhline(0, color="0.4", lw=0.8)
        drawing.bands(left, x, errors)
        drawing.label_values(left, _title(fit, position, "residual", column))
        _draw_autocorrelation(middle, errors, lags)
        _draw_quantiles(right, errors)
    _finish(axes[:, 0], x, label)
    drawing.legend(axes[0, 1])
    return axes[0] if len(axes) == 1 else axes
