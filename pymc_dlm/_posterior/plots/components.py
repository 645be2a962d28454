"""The plot of the fitted values and their components."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import pymc as pm

from ..._compat import FitLike
from ..._types import RandomSeed
from .. import memory_use
from ..choices import LabelChoice
from ..components import components_of, parts_of
from . import drawing, layout
from .drawing import AxesArray
from .layout import SeriesChoice, TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_components(
    idata: FitLike,
    *,
    effects: bool = False,
    columns: LabelChoice = None,
    model: pm.Model | None = None,
    name: str | None = None,
    series: SeriesChoice = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    ax: "Axes | Sequence[Axes] | AxesArray | None" = None,
) -> "Axes | AxesArray":
    """Plot the data with the fitted values, and under them each component's contribution.

    Parameters
    ----------
    idata, model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.
    effects : bool
        As for `decompose`.
    columns : label or list of labels, optional
        Which of the data's columns to show. The default is all, or the first few of many.

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> axes = dlm.plot_components(idata, model=model)
    """
    fit = layout.open_fit(idata, model, name, draws)
    fitted = layout.fitted_name(fit)
    parts = parts_of(fit, effects=effects)
    names = [fitted, *(part.name for part in parts)]
    time = TimeAxis.of(fit)
    shown, notes = layout.shown_columns(fit, columns, len(names))
    positions = layout.chosen_series(fit, series, len(names) * len(shown))
    rows = list(product(positions, enumerate(shown), names))
    layout.require_memory(fit, memory_use.of_components(fit, len(names), len(shown)))
    result = components_of(fit, parts, shown, random_seed=random_seed, progressbar=progressbar)

    axes = drawing.panels(ax, len(rows))[:, 0]
    for panel, (position, (place, column), part) in zip(axes, rows, strict=True):
        layout.show_data(panel, fit, time.x, position, column, points=part == fitted)
        drawing.bands(panel, time.x, layout.pooled(result[part], position, place))
        drawing.label_values(panel, layout.title(fit, position, part, column))
    return layout.finish(axes, time, notes)
