"""The plot that checks the residuals."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
from scipy.special import ndtri

from ..._compat import FitLike
from ..._kernels.runtime.jit import Array
from ..._model.arguments import whole_number
from ..._types import RandomSeed
from .. import memory_use
from ..choices import LabelChoice
from ..residuals import residuals_of
from . import drawing, layout
from .drawing import AxesArray
from .layout import SeriesChoice, TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_LAGS = 25


def _autocorrelations(errors: Array, lags: int) -> Array:
    """(n, lags) from (n, T). Gaps keep their place in time, and add nothing to the sums."""
    T = errors.shape[1]
    centred = np.nan_to_num(errors - np.nanmean(errors, axis=1, keepdims=True))
    sums = [np.einsum("nt,nt->n", centred[:, k:], centred[:, : T - k]) for k in range(lags + 1)]
    return np.stack(sums[1:], axis=1) / sums[0][:, None]


def _draw_autocorrelation(ax: "Axes", errors: Array, lags: int) -> None:
    """The median autocorrelations of draws (n, T), over the band that white noise would have."""
    lag = np.arange(1, lags + 1)
    is_present = ~np.isnan(errors[0])
    pairs = np.array([(is_present[k:] & is_present[:-k]).sum() for k in lag])
    # In a coarse column, most lags join no two values.
    has_pairs = pairs > 0
    lag = lag[has_pairs]
    limit = ndtri(0.95) * np.sqrt(pairs[has_pairs]) / is_present.sum()
    ax.fill_between(lag, -limit, limit, color=drawing.LIGHT_GREY, lw=0, label="90% for white noise")
    median = np.median(_autocorrelations(errors, lags), axis=0)[has_pairs]
    ax.vlines(lag, 0, median, color=drawing.BLUE)
    ax.plot(lag, median, ".", color=drawing.BLUE)
    ax.axhline(0, color=drawing.GREY, lw=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag", ylabel="autocorrelation")


def _draw_quantiles(ax: "Axes", errors: Array) -> None:
    """The median order statistics of draws (n, T), against those of a standard normal."""
    ordered = np.sort(errors[:, ~np.isnan(errors[0])], axis=1)
    count = ordered.shape[1]
    normal = ndtri((np.arange(count) + 0.5) / count)
    ax.axline((0, 0), slope=1, color=drawing.GREY, lw=0.8)
    ax.plot(normal, np.median(ordered, axis=0), ".", color=drawing.BLUE, ms=4)
    ax.set(xlabel="normal quantile", ylabel="residual quantile")


def plot_residuals(
    idata: FitLike,
    *,
    model: pm.Model | None = None,
    name: str | None = None,
    lags: int | None = None,
    columns: LabelChoice = None,
    series: SeriesChoice = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    ax: "Axes | Sequence[Axes] | AxesArray | None" = None,
) -> AxesArray:
    """Plot the standardised one-step errors, their autocorrelation and their normal quantiles.

    The last two are computed for each draw, and their medians are shown.

    Parameters
    ----------
    idata, model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.
    lags : int, optional
        The default is 25, or half the series' length if that is less.
    columns : label or list of labels, optional
        Which of the data's columns to show. The default is all, or the first few of many.

    Returns
    -------
    array of Axes
        Of shape (3,), or (rows, 3) for several series or columns.

    Examples
    --------
    >>> axes = dlm.plot_residuals(idata, lags=10, model=model)
    """
    fit = layout.open_fit(idata, model, name, draws)
    lags = min(_DEFAULT_LAGS, fit.T // 2) if lags is None else whole_number(lags, "lags")
    if lags >= fit.T:
        raise ValueError(f"lags must be less than the series' length, {fit.T}; got {lags}.")
    shown, notes = layout.shown_columns(fit, columns, 1)
    rows = list(product(layout.chosen_series(fit, series, len(shown)), shown))
    layout.require_memory(fit, memory_use.of_residuals(fit, len(shown)))
    result = residuals_of(fit, progressbar=progressbar, random_seed=random_seed, columns=shown)
    lines = [layout.pooled(result, position, shown.index(column)) for position, column in rows]
    for errors, (position, column) in zip(lines, rows, strict=True):
        if np.count_nonzero(~np.isnan(errors[0])) < 2:
            title = layout.title(fit, position, fit.name, column)
            raise ValueError(f"{title} has fewer than two residuals to plot.")

    time = TimeAxis.of(fit)
    axes = drawing.panels(ax, len(rows), columns=3)
    for (left, middle, right), errors, (position, column) in zip(axes, lines, rows, strict=True):
        layout.show_data(left, fit, time.x, position, column, points=False)
        left.axhline(0, color=drawing.GREY, lw=0.8)
        drawing.bands(left, time.x, errors)
        drawing.label_values(left, layout.title(fit, position, "residual", column))
        _draw_autocorrelation(middle, errors, lags)
        _draw_quantiles(right, errors)
    layout.finish(axes[:, 0], time, notes)
    drawing.legend(axes[0, 1])
    return axes[0] if len(axes) == 1 else axes
