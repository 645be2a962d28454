"""The plot of impulse responses."""

import textwrap
from collections.abc import Hashable, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm

from ..._compat import FitLike
from ..._model.arguments import whole_number
from ..._types import RandomSeed
from ..choices import LabelChoice, chosen_columns
from ..impulses import Impulse, Responses, Scale
from . import drawing, layout
from .drawing import AxesArray
from .layout import SeriesChoice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By default, a grid has at most this many columns of the data, and as many shocks.
_DEFAULT_SIDE = 8
_MOST_SHOCKS = 12
# In characters.
_LABEL_WIDTH = 16


def plot_impulse_responses(
    idata: FitLike,
    steps: int,
    *,
    columns: LabelChoice = None,
    shocks: LabelChoice = None,
    order: LabelChoice = None,
    orthogonal: bool = True,
    cumulative: bool = False,
    align: bool = True,
    time: Hashable | None = None,
    scale: Scale = "data",
    model: pm.Model | None = None,
    name: str | None = None,
    series: SeriesChoice = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    ax: "Axes | Sequence[Axes] | AxesArray | None" = None,
) -> "Axes | AxesArray":
    """Plot responses with their 50% and 90% bands, in a row for each column of the data.

    Parameters
    ----------
    idata, steps, order, orthogonal, cumulative, align, time, scale
        As for `impulse_responses`.
    columns, shocks : label or list of labels, optional
        Which to show. The default is the first eight of each.
    model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.

    Returns
    -------
    Axes, or an array of shape (rows, shocks) if there are several panels

    Examples
    --------
    >>> ax = dlm.plot_impulse_responses(idata, 10, model=model)
    """
    fit = layout.open_fit(idata, model, name, draws)
    steps = whole_number(steps, "steps", least=0)
    shown = chosen_columns(fit, columns)
    notes = []
    if columns is None and fit.m > _DEFAULT_SIDE:
        shown = shown[:_DEFAULT_SIDE]
        notes.append(layout.note_of_first(len(shown), fit.m, "columns"))
    rows = list(product(layout.chosen_series(fit, series, len(shown)), enumerate(shown)))

    impulse = Impulse(
        shocks=shocks,
        order=order,
        orthogonal=orthogonal,
        cumulative=cumulative,
        align=align,
        time=time,
        scale=scale,
    )
    responses = Responses(fit, impulse, random_seed=random_seed, progressbar=progressbar)
    count = len(responses.shocks.names)
    if shocks is None and count > _DEFAULT_SIDE:
        responses.shocks = responses.shocks.only(np.arange(_DEFAULT_SIDE))
        notes.append(layout.note_of_first(_DEFAULT_SIDE, count, "shocks"))
    elif count > _MOST_SHOCKS:
        raise ValueError(f"The plot has room for {_MOST_SHOCKS} shocks; got {count}.")
    values = responses.up_to(steps, shown)

    names = responses.shocks.names
    horizons = pd.RangeIndex(steps + 1)
    width = float(np.clip(9 / len(names), 1.8, 6))
    height = float(np.clip(5 / len(rows), 1.3, 3))
    inches = (0.8 + width * len(names), 1 + height * len(rows))
    # Unit shocks differ in size, so their responses cannot share a scale.
    sharey = "row" if orthogonal else False
    axes = drawing.grid(ax, len(rows), len(names), inches, sharex=True, sharey=sharey)
    for row, (position, (place, column)) in zip(axes, rows, strict=True):
        for shock, panel in enumerate(row):
            panel.axhline(0, color=drawing.GREY, lw=0.8)
            drawing.bands(panel, horizons, layout.pooled(values[..., shock], position, place))
            drawing.label_time(panel, horizons, "")
        label = ", ".join(fit.labels_at(position, column)) or fit.name
        drawing.label_values(row[0], textwrap.fill(label, _LABEL_WIDTH))
    for top, bottom, shock_name in zip(axes[0], axes[-1], names, strict=True):
        drawing.label_panel(top, f"shock to\n{shock_name}")
        bottom.set_xlabel("horizon, cumulative" if cumulative else "horizon")
    drawing.finish_grid(axes, notes, is_new=ax is None)
    return axes.item() if axes.size == 1 else axes
