"""The plots of the aligned factors and of their loadings."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from ..._compat import FitLike
from ..._kernels.runtime.jit import Array
from ..._model.series import Position
from ..._types import RandomSeed
from .. import memory_use
from ..choices import LabelChoice, chosen_columns, column_labels
from ..factor_states import require_factors
from ..factors import factors_of
from . import drawing, layout
from .drawing import AxesArray
from .layout import SeriesChoice, TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Under more columns than this, only some are named.
_MOST_NAMES = 130
# Above this many columns, names and marks are small.
_FEW_COLUMNS = 30


def _share(aligned: xr.Dataset, position: Position, factor: int) -> str:
    """The mean share of a column's variance that one factor explains, as text."""
    return f"{(layout.pooled(aligned['standardised_loadings'], position, factor) ** 2).mean():.0%}"


def plot_factors(
    idata: FitLike,
    *,
    model: pm.Model | None = None,
    name: str | None = None,
    series: SeriesChoice = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    ax: "Axes | Sequence[Axes] | AxesArray | None" = None,
) -> "Axes | AxesArray":
    """Plot the aligned factors of `factors` with their 50% and 90% bands, one to a panel.

    Each draw is shown about its own mean over time. A factor's level trades off against the
    columns' intercepts, and that doubt would hide how well its movements are known.

    Each label has the share of the variance that the factor explains, on average over the columns.

    Parameters
    ----------
    idata, model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> table = pd.DataFrame({"near": flow, "far": flow.shift()}) / 100 - 9
    >>> with pm.Model():
    ...     F = pm.Normal("F", shape=(2, 1))
    ...     y = dlm.DLM("y", F, 0.8, 1, 1, C0="stationary", observed=table)
    ...     ax = dlm.plot_factors(pm.sample(100, chains=1, step=dlm.Auto(), progressbar=False))
    """
    fit = layout.open_fit(idata, model, name, draws)
    found = require_factors(fit)
    k = len(found.names)
    rows = list(product(layout.chosen_series(fit, series, k), range(k)))
    layout.require_memory(fit, memory_use.of_factors(fit, k))
    aligned = factors_of(fit, found, random_seed=random_seed, progressbar=progressbar)

    time = TimeAxis.of(fit)
    axes = drawing.panels(ax, len(rows))[:, 0]
    for panel, (position, factor) in zip(axes, rows, strict=True):
        layout.show_data(panel, fit, time.x, position, None)
        panel.axhline(0, color=drawing.GREY, lw=0.8)
        paths = layout.pooled(aligned["factors"], position, factor)
        drawing.bands(panel, time.x, paths - paths.mean(1, keepdims=True))
        title = layout.title(fit, position, found.names[factor])
        drawing.label_values(panel, f"{title}\nexplains {_share(aligned, position, factor)}")
    return layout.finish(axes, time)


def _draw_intervals(ax: "Axes", draws: Array) -> None:
    """The median and the central 50% and 90% of `draws`, (n, columns), one column to a line."""
    low, lower, median, upper, high = np.quantile(draws, drawing.QUANTILES, axis=0)
    y = np.arange(len(median))
    width = 6 if len(y) <= _FEW_COLUMNS else 3.5
    ax.axvline(0, color=drawing.GREY, lw=0.8)
    ax.plot(median, y, "o", color=drawing.BLUE, ms=0.8 * width, label="median", zorder=3)
    ax.hlines(y, lower, upper, color=drawing.BLUE, alpha=0.4, lw=width, label="50%")
    ax.hlines(y, low, high, color=drawing.BLUE, alpha=0.18, lw=width, label="90%")
    ax.set_ylim(len(y) - 0.5, -0.5)
    ax.grid(axis="y", color=drawing.LIGHT_GREY, lw=0.5)
    ax.set_axisbelow(True)


def _name_columns(panels: AxesArray, names: list[str]) -> None:
    """Give a row of panels a tick for each column, and the first of them the names."""
    ticks = range(0, len(names), -(-len(names) // _MOST_NAMES))
    shown = [names[k] for k in ticks]
    size = "medium" if len(names) <= _FEW_COLUMNS else "x-small"
    for panel in panels[1:]:
        panel.set_yticks(ticks)
        panel.tick_params(labelleft=False, left=False)
    panels[0].set_yticks(ticks, shown, fontsize=size, **drawing.as_text("".join(shown)))


def plot_loadings(
    idata: FitLike,
    *,
    columns: LabelChoice = None,
    model: pm.Model | None = None,
    name: str | None = None,
    series: SeriesChoice = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    ax: "Axes | Sequence[Axes] | AxesArray | None" = None,
) -> "Axes | AxesArray":
    """Plot the standardised loadings of `factors`, with a panel a factor and a line a column.

    They are the columns' correlations with the factors, so columns in any units can be compared.

    Parameters
    ----------
    idata, model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.
    columns : label or list of labels, optional
        Which to show, and in what order. The default is all.

    Returns
    -------
    Axes, or an array of them if there are several panels
        Its shape is (factors,), or (series, factors) for several series.

    Examples
    --------
    >>> table = pd.DataFrame({"near": flow, "far": flow.shift()}) / 100 - 9
    >>> with pm.Model():
    ...     F = pm.Normal("F", shape=(2, 1))
    ...     y = dlm.DLM("y", F, 0.8, 1, 1, C0="stationary", observed=table)
    ...     ax = dlm.plot_loadings(pm.sample(100, chains=1, step=dlm.Auto(), progressbar=False))
    """
    fit = layout.open_fit(idata, model, name, draws)
    found = require_factors(fit)
    k = len(found.names)
    chosen = chosen_columns(fit, columns)
    positions = layout.chosen_series(fit, series, 1)
    layout.require_memory(fit, memory_use.of_factors(fit, k))
    aligned = factors_of(fit, found, random_seed=random_seed, progressbar=progressbar)

    height = 1.2 + max(0.3 * min(len(chosen), 13), 0.115 * min(len(chosen), _MOST_NAMES))
    inches = (max(6, 1.5 + 2.5 * k), height * len(positions))
    axes = drawing.grid(ax, len(positions), k, inches, sharex=True)
    names = [str(label) for label in column_labels(fit)[chosen]]
    for row, position in zip(axes, positions, strict=True):
        for factor, panel in enumerate(row):
            loadings = layout.pooled(aligned["standardised_loadings"], position, factor)
            _draw_intervals(panel, loadings[:, chosen])
            title = layout.title(fit, position, found.names[factor])
            drawing.label_panel(panel, f"{title}\nexplains {_share(aligned, position, factor)}")
        _name_columns(row, names)
    for panel in axes[-1]:
        panel.set_xlabel("standardised loading")
    drawing.finish_grid(axes, is_new=ax is None)
    if axes.size == 1:
        return axes.item()
    return axes[0] if len(axes) == 1 else axes
