"""What the plots of a fit share: which draws and series they show, and how panels are labelled."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..._compat import FitLike
from ..._kernels.runtime.jit import Array
from ..._model.series import Position
from .. import memory_use
from ..choices import LabelChoice, chosen_columns
from ..fit import Fit
from . import drawing
from .drawing import AxesArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What `series=` takes: the labels of the series to show, or None for all.
SeriesChoice: TypeAlias = Hashable | list[Hashable] | None

# More draws than this, over all chains, would not change a picture.
_ENOUGH_DRAWS = 2000
# Quantiles and autocorrelations take this many copies of one line's draws.
_COPIES_OF_A_LINE = 3
# The panels of a plot that cannot show all its columns or states.
_PANELS_OF_A_PAGE = 6
# In characters.
_TITLE_WIDTH = 22
# The label of a time axis that can only count the rows.
ROW_NUMBERS = "row"


class TimeAxis(NamedTuple):
    """Where the data's times lie on a plot, and the label under them."""

    x: pd.Index
    label: str

    @classmethod
    def of(cls, fit: Fit) -> "TimeAxis":
        x = drawing.positions(fit.times)
        if x is None:
            return cls(x=pd.RangeIndex(fit.T), label=ROW_NUMBERS)
        return cls(x=x, label=str(fit.times.name or fit.labels.time_dim))


def open_fit(idata: FitLike, model: pm.Model | None, name: str | None, draws: int | None) -> Fit:
    """The fit, by default with no more draws than a picture needs."""
    # A missing Matplotlib should show before the work, and not after it.
    drawing.pyplot()
    fit = Fit(idata, model, name, draws)
    if draws is None:
        fit.draws.count = min(fit.draws.count, math.ceil(_ENOUGH_DRAWS / fit.draws.chains))
    return fit


def require_memory(fit: Fit, *uses: memory_use.MemoryUse, steps: int = 0) -> None:
    """Refuse a plot of these results if they and the work on one line do not fit in memory."""
    memory_use.require(fit, *uses, spare=_COPIES_OF_A_LINE * max(fit.T, steps))


def _label_of(fit: Fit, position: Position) -> Hashable:
    """What `series=` calls one series: its label, or a tuple of them if it has several."""
    labels = tuple(x[i] for x, i in zip(fit.batch_axes.values(), position, strict=True))
    return labels[0] if len(labels) == 1 else labels


def _named_series(fit: Fit, series: SeriesChoice) -> list[Position]:
    positions = {}
    if fit.batch:
        positions = {_label_of(fit, position): position for position in np.ndindex(fit.batch)}
    wanted = series if isinstance(series, list) else [series]
    if not wanted or any(label not in positions for label in wanted):
        known = f"such as {next(iter(positions))!r}" if positions else "but there is only one"
        raise ValueError(f"series must name series of {fit.name!r}, {known}; got {series!r}.")
    return [positions[label] for label in wanted]


def chosen_series(fit: Fit, series: SeriesChoice, panels_each: int) -> list[Position]:
    """The series to show, unless their panels would be too many."""
    chosen = list(np.ndindex(fit.batch)) if series is None else _named_series(fit, series)
    rows = len(chosen) * panels_each
    if rows > drawing.MAX_PANELS:
        raise ValueError(
            f"The plot would have {rows} rows, and the limit is {drawing.MAX_PANELS}. Choose "
            "fewer with series=, columns=, or states= in plot_states."
        )
    return chosen


def note_of_first(shown: int, count: int, argument: str) -> str:
    """What a plot says if it shows only the first of its columns, states or shocks."""
    return f"First {shown} of {count} {argument}; see {argument}=."


class Shown(NamedTuple):
    """The columns or states that a plot shows, and its note if it has left some out."""

    positions: list[int]
    notes: list[str]


def at_most_a_page(positions: list[int], panels_each: int, argument: str) -> Shown:
    """A default choice: all of these, or the first few if their panels would pass the limit."""
    if len(positions) == 1 or len(positions) * panels_each <= drawing.MAX_PANELS:
        return Shown(positions=positions, notes=[])
    count = max(_PANELS_OF_A_PAGE // panels_each, 1)
    note = note_of_first(count, len(positions), argument)
    return Shown(positions=positions[:count], notes=[note])


def shown_columns(fit: Fit, columns: LabelChoice, panels_each: int) -> Shown:
    """The columns to show, given the argument `columns`."""
    chosen = chosen_columns(fit, columns)
    if columns is None:
        return at_most_a_page(chosen, panels_each, "columns")
    return Shown(positions=chosen, notes=[])


def fitted_name(fit: Fit) -> str:
    """The variable of a decomposition that is on the data's scale."""
    return "fitted" if fit.observation.is_on_data_scale else "response"


def title(fit: Fit, position: Position, what: str, column: int | None = None) -> str:
    """The label of a panel's vertical axis: what it shows, and of which series and column."""
    labels = fit.labels_at(position, column)
    text = f"{what}: {', '.join(labels)}" if labels else what
    return textwrap.fill(text, _TITLE_WIDTH)


def pooled(result: xr.DataArray, position: Position, state_or_column: int) -> Array:
    """One line's draws from all chains, (n, times)."""
    values = result[:, :, *position].to_numpy()
    has_last_axis = values.ndim == 4
    if has_last_axis:
        values = values[..., state_or_column]
    return values.reshape(-1, values.shape[-1])


def show_data(
    ax: "Axes",
    fit: Fit,
    x: pd.Index,
    position: Position,
    column: int | None,
    *,
    points: bool = True,
) -> None:
    """Show the last len(x) values of a column, and shade its gaps.

    With no column, only the rows that have no value at all are shaded.
    """
    if fit.recorded is None:
        return
    y = fit.recorded[position][fit.T - len(x) :]
    if column is None:
        drawing.shade_gaps(ax, x, np.fmax.reduce(y, axis=1))
        return
    # Most rows of a coarse column have no value, and lack none.
    if column not in fit.labels.coarse:
        drawing.shade_gaps(ax, x, y[:, column])
    if points:
        drawing.data_points(ax, x, y[:, column])


def finish(axes: AxesArray, time: TimeAxis, notes: Sequence[str] = ()) -> "Axes | AxesArray":
    """Give a column of panels its time axis and its legend. A lone panel is returned as itself."""
    for ax in axes:
        drawing.label_time(ax, time.x, time.label if ax is axes[-1] else "")
    drawing.legend(axes[0], axes[1:])
    drawing.footnote(axes[-1], notes)
    return axes[0] if len(axes) == 1 else axes
