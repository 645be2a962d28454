"""The plot of the fitted values and their components."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import pymc as pm

from ..._compat import FitLike
from ..._types import RandomSeed
from .. import memory_use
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

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> axes = dlm.plot_components(idata, model=model)
    """
    fit = layout.open_fit(idata, model, name, draws)
    fitted = layout.fitted_name(fit)
    names = [fitted, *(part.name for part in parts_of(fit, effects=effects))]
    time = TimeAxis.of(fit)
    positions = layout.chosen_series(fit, series, len(names) * fit.m)
    rows = list(product(positions, range(fit.m), names))
    layout.require_memory(fit, memory_use.of_components(fit, len(names)))
    result = components_of(fit, effects=effects, random_seed=random_seed, progressbar=progressbar)

    axes = drawing.panels(ax, len(rows))[:, 0]
    for panel, (position, column, part) in zip(axes, rows, strict=True):
        layout.show_data(panel, fit, time.x, position, column, points=part == fitted)
        drawing.bands(panel, time.x, layout.pooled(result[part], position, column))
        drawing.label_values(panel, layout.title(fit, position, part, column))
    return layout.finish(axes, time)
