"""The Matplotlib pieces that the plots share."""

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from ..._model.tables.coordinates import storable
from ..._types import Mask

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# An array of Matplotlib's Axes.
AxesArray: TypeAlias = np.ndarray

MAX_PANELS = 24
# The edges of the 90% and 50% bands, around the median.
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
BLUE = "#1f6fb4"
ORANGE = "#d9660b"
DARK_GREY = "0.15"
GREY = "0.4"
LIGHT_GREY = "0.88"


def pyplot() -> ModuleType:
    """Matplotlib's pyplot, which is optional and so is imported only when a plot is made."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "The plots need Matplotlib. Install it with pip install matplotlib."
        ) from error
    return plt


def _new_panels(rows: int, columns: int) -> AxesArray:
    """A new figure. Its first column, which has the time axis, is twice as wide as any other."""
    inches = (9, 1.8 + 1.7 * rows) if columns == 1 else (12, 0.6 + 2.6 * rows)
    _figure, axes = pyplot().subplots(
        rows,
        columns,
        figsize=inches,
        sharex="col",
        squeeze=False,
        layout="constrained",
        width_ratios=[2] + [1] * (columns - 1),
    )
    return axes


def _split(ax: "Axes", rows: int, columns: int) -> list["Axes"]:
    """The Axes, shrunk to the first cell of a grid in its place, and new ones for the other cells.

    Axes that are not a subplot stay as they are.
    """
    place = ax.get_subplotspec()
    if place is None:
        return [ax]
    grid = place.subgridspec(rows, columns, hspace=0.5, wspace=0.4)
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[i]) for i in range(1, rows * columns))]


def panels(
    ax: "Axes | Sequence[Axes] | AxesArray | None", rows: int, columns: int = 1
) -> AxesArray:
    """Axes of shape (rows, columns): new ones, the given ones, or one given Axes split up."""
    if ax is None:
        return _new_panels(rows, columns)
    count = rows * columns
    given = list(np.array(ax, object).ravel())
    if len(given) == 1 and count > 1:
        given = _split(given[0], rows, columns)
    if len(given) != count:
        raise ValueError(f"This plot has {count} panels, but ax holds {len(given)}.")
    return np.array(given, object).reshape(rows, columns)


def grid(
    ax: "Axes | Sequence[Axes] | AxesArray | None",
    rows: int,
    columns: int,
    inches: tuple[float, float],
    **sharing: bool | str,
) -> AxesArray:
    """As `panels`, but a new figure has this size, equal panels, and `sharex` or `sharey`."""
    if ax is not None:
        return panels(ax, rows, columns)
    options = {"figsize": inches, "squeeze": False, "layout": "constrained", **sharing}
    _figure, axes = pyplot().subplots(rows, columns, **options)
    return axes


def positions(index: pd.Index) -> pd.Index | None:
    """Times as Matplotlib can place them, at their local clock time; None if it cannot."""
    if isinstance(index, pd.PeriodIndex):
        return storable(index)
    if isinstance(index, pd.DatetimeIndex):
        return index
    return index if index.dtype.kind in "iuf" else None


def as_text(label: str) -> dict[str, Any]:
    """The options that keep Matplotlib from reading a user's label as a formula, or as TeX."""
    # They outlive the label, so they are set only where needed.
    options = {}
    if "$" in label:
        options["parse_math"] = False
    if set(label) & set("$%&#_^~\\{}"):
        options["usetex"] = False
    return options


def label_values(ax: "Axes", label: str) -> None:
    """Label the vertical axis."""
    ax.set_ylabel(label, **as_text(label))


def label_panel(ax: "Axes", label: str) -> None:
    """Put a title over a panel."""
    ax.set_title(label, fontsize="medium", **as_text(label))


def footnote(ax: "Axes", notes: Sequence[str]) -> None:
    """Write some sentences, if there are any, under a panel and its labels."""
    if notes:
        ax.annotate(
            " ".join(notes),
            xy=(0, 0),
            xycoords=("axes fraction", ax.xaxis.label),
            xytext=(0, -3),
            textcoords="offset points",
            va="top",
            color=GREY,
            fontsize="small",
        )


def label_time(ax: "Axes", x: pd.Index, label: str) -> None:
    """Label the horizontal axis, and give it ticks that suit the times x."""
    if isinstance(x, pd.DatetimeIndex):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(tz=x.tz, minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=x.tz))
    elif x.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(label, **as_text(label))
    ax.margins(x=0.01)


def _isolated(is_present: Mask) -> Mask:
    """The points that a line would not show, because both neighbours are missing."""
    padded = np.pad(is_present, 1)
    return is_present & ~padded[:-2] & ~padded[2:]


def bands(ax: "Axes", x: pd.Index, draws: Array, label: str = "median", color: str = BLUE) -> None:
    """Draw the median and the central 50% and 90% of `draws`, (n, len(x))."""
    low, lower, median, upper, high = np.quantile(draws, QUANTILES, axis=0)
    alone = _isolated(~np.isnan(median))
    ax.plot(x, median, color=color, lw=1.3, label=label, marker="_", markevery=alone.tolist())
    for bottom, top, alpha, name in ((lower, upper, 0.4, "50%"), (low, high, 0.18, "90%")):
        ax.fill_between(x, bottom, top, color=color, alpha=alpha, lw=0, label=name)
        if alone.any():
            ax.vlines(x[alone], bottom[alone], top[alone], color=color, alpha=alpha, lw=4)


def shade_gaps(ax: "Axes", x: pd.Index, y: Array) -> None:
    """Shade each run of missing values, out to halfway to its neighbours."""
    edges = np.flatnonzero(np.diff(np.isnan(y), prepend=False, append=False)).reshape(-1, 2)
    for n, (start, stop) in enumerate(edges):
        before = x[max(start - 1, 0)]
        first = x[start]
        last = x[stop - 1]
        after = x[min(stop, len(x) - 1)]
        left = first - (first - before) / 2
        right = last + (after - last) / 2
        label = "missing" if n == 0 else None
        ax.axvspan(left, right, color=LIGHT_GREY, lw=0.5, zorder=0, label=label)


def data_points(ax: "Axes", x: pd.Index, y: Array) -> None:
    """Draw the data as dots, which are smaller the more there are."""
    size = float(np.clip(40 / np.sqrt(len(y)), 1.5, 4))
    ax.plot(x, y, ".", color=DARK_GREY, ms=size, label="data", zorder=3)


def legend(ax: "Axes", others: Iterable["Axes"] = ()) -> None:
    """One entry for each label in any of the axes, above the first so that it hides nothing."""
    entries: dict[str, Artist] = {}
    for panel in (ax, *others):
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    ax.legend(
        entries.values(),
        entries.keys(),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(entries),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )


def finish_grid(axes: AxesArray, notes: Sequence[str] = (), *, is_new: bool) -> None:
    """Give a new figure its legend and notes, which would be too wide for one of its panels.

    A user's own figure gets only the notes.
    """
    if not is_new:
        footnote(axes[-1, 0], notes)
        return
    figure = axes[0, 0].figure
    handles, labels = axes[0, 0].get_legend_handles_labels()
    style = {"ncols": len(labels), "frameon": False, "fontsize": "small"}
    figure.legend(handles, labels, loc="outside upper right", **style)
    if notes:
        figure.supxlabel(" ".join(notes), x=0.01, ha="left", color=GREY, fontsize="small")
