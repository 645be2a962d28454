"""The Matplotlib pieces that the plots share."""

from typing import Any

import numpy as np
import pandas as pd

from .._kernels.runtime.jit import Array
from .._model.tables.coordinates import storable

MAX_PANELS = 24
BLUE, ORANGE = "#1f6fb4", "#d9660b"


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "The plots need Matplotlib. Install it with pip install matplotlib."
        ) from error
    return plt


def panels(ax: Any, rows: int, columns: int = 1) -> Any:
    """Axes of shape (rows, columns): new ones, the given ones, or one given Axes split up."""
    count = rows * columns
    if ax is None:
        size = (9, 1.8 + 1.7 * rows) if columns == 1 else (12, 0.6 + 2.6 * rows)
        return pyplot().subplots(
            rows,
            columns,
            figsize=size,
            sharex="col",
            squeeze=False,
            layout="constrained",
            width_ratios=[2] + [1] * (columns - 1),
        )[1]
    given = list(np.ravel(ax))
    if len(given) == 1 < count and given[0].get_subplotspec() is not None:
        grid = given[0].get_subplotspec().subgridspec(rows, columns, hspace=0.5, wspace=0.4)
        given[0].set_subplotspec(grid[0])
        given += [given[0].figure.add_subplot(grid[i]) for i in range(1, count)]
    if len(given) != count:
        raise ValueError(f"This plot has {count} panels, but ax holds {len(given)}.")
    return np.array(given, object).reshape(rows, columns)


def positions(index: pd.Index) -> pd.Index | None:
    """Times as Matplotlib can place them, at their local clock time; None if it cannot."""
    if isinstance(index, pd.PeriodIndex):
        return storable(index)
    if isinstance(index, pd.DatetimeIndex):
        return index
    return index if index.dtype.kind in "iuf" else None


def as_text(label: str) -> dict[str, bool]:
    """The options that keep Matplotlib from reading a user's label as a formula, or as TeX."""
    # They outlive the label, so they are set only where needed.
    options = {}
    if "$" in label:
        options["parse_math"] = False
    if set(label) & set("$%&#_^~\\{}"):
        options["usetex"] = False
    return options


def label_values(ax: Any, label: str) -> None:
    ax.set_ylabel(label, **as_text(label))


def label_time(ax: Any, x: pd.Index, label: str) -> None:
    if isinstance(x, pd.DatetimeIndex):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(tz=x.tz, minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=x.tz))
    elif x.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(label, **as_text(label))
    ax.margins(x=0.01)


def _alone(present: Any) -> Any:
    """The points that a line would not show, because both neighbours are missing."""
    padded = np.pad(present, 1)
    return present & ~padded[:-2] & ~padded[2:]


def bands(ax: Any, x: Any, draws: Array, label: str = "median", color: str = BLUE) -> None:
    """The median and the central 50% and 90% of `draws`, (n, len(x))."""
    low, lower, median, upper, high = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    alone = _alone(~np.isnan(median))
    ax.plot(x, median, color=color, lw=1.3, label=label, marker="_", markevery=alone.tolist())
    for bottom, top, alpha, name in ((lower, upper, 0.4, "50%"), (low, high, 0.18, "90%")):
        ax.fill_between(x, bottom, top, color=color, alpha=alpha, lw=0, label=name)
        if alone.any():
            ax.vlines(x[alone], bottom[alone], top[alone], color=color, alpha=alpha, lw=4)


def shade_gaps(ax: Any, x: pd.Index, y: Array) -> None:
    """Shade each run of missing values, out to halfway to its neighbours."""
    edges = np.flatnonzero(np.diff(np.isnan(y), prepend=False, append=False)).reshape(-1, 2)
    for n, (first, after) in enumerate(edges):
        left = x[first] - (x[first] - x[max(first - 1, 0)]) / 2
        right = x[after - 1] + (x[min(after, len(x) - 1)] - x[after - 1]) / 2
        ax.axvspan(left, right, color="0.88", lw=0.5, zorder=0, label=None if n else "missing")


def data_points(ax: Any, x: pd.Index, y: Array) -> None:
    size = float(np.clip(40 / np.sqrt(len(y)), 1.5, 4))
    ax.plot(x, y, ".", color="0.15", ms=size, label="data", zorder=3)


def legend(ax: Any, others: Any = ()) -> None:
    """One entry for each label in any of the axes, above the first so that it hides nothing."""
    entries: dict[str, Any] = {}
    for own in (ax, *others):
        for handle, label in zip(*own.get_legend_handles_labels(), strict=True):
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
