"""The plot of a forecast after the data."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from ..._compat import FitLike
from ..._model.arguments import whole_number
from ..._types import RandomSeed
from .. import memory_use
from ..choices import LabelChoice
from ..components import components_of
from ..fit import Fit
from ..forecasts import forecast_of, warning_of_explosion
from . import drawing, layout
from .drawing import AxesArray
from .layout import SeriesChoice, TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _past_and_future(fit: Fit, times: pd.Index | None, steps: int) -> tuple[TimeAxis, pd.Index]:
    """The places of the data's times and of a forecast's, on one axis.

    If their labels cannot share an axis, it counts the steps from the data's end.
    """
    past = TimeAxis.of(fit)
    if times is not None and past.label != layout.ROW_NUMBERS:
        later = drawing.positions(times)
        has_dates = isinstance(past.x, pd.DatetimeIndex)
        if later is not None and isinstance(later, pd.DatetimeIndex) == has_dates:
            return past, later
    return TimeAxis(x=pd.RangeIndex(1 - fit.T, 1), label="steps ahead"), pd.RangeIndex(1, steps + 1)


def plot_forecast(
    idata: FitLike,
    steps: int,
    *,
    future: Mapping[str, object] | None = None,
    times: ArrayLike | None = None,
    history: int | None = None,
    columns: LabelChoice = None,
    model: pm.Model | None = None,
    name: str | None = None,
    series: SeriesChoice = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    ax: "Axes | Sequence[Axes] | AxesArray | None" = None,
) -> "Axes | AxesArray":
    """Plot the data and the fitted values, followed by a forecast of the observations.

    The forecast's bands include the observations' noise, and those of the fitted values do not.

    Parameters
    ----------
    idata, steps, future, times
        As for `forecast`. If the future times have no labels, the axis counts steps ahead.
    history : int, optional
        Show only this many of the last times of the data.
    columns : label or list of labels, optional
        Which of the data's columns to show. The default is all, or the first few of many.
    model, name, series, draws, random_seed, progressbar, ax
        As for `plot_states`.

    Returns
    -------
    Axes, or an array of them if there are several panels

    Examples
    --------
    >>> ax = dlm.plot_forecast(idata, 20, history=50, model=model)
    """
    fit = layout.open_fit(idata, model, name, draws)
    chosen, notes = layout.shown_columns(fit, columns, 1)
    rows = list(product(layout.chosen_series(fit, series, len(chosen)), enumerate(chosen)))
    shown = fit.T if history is None else min(whole_number(history, "history"), fit.T)
    steps = whole_number(steps, "steps")
    decomposition = memory_use.of_components(fit, 1, len(chosen))
    layout.require_memory(fit, memory_use.of_forecast(fit, steps), decomposition, steps=steps)

    rng = np.random.default_rng(random_seed)
    forecast = forecast_of(fit, steps, future, times, random_seed=rng, progressbar=progressbar)
    ahead = forecast["observations"]
    explosion = warning_of_explosion(fit, steps)
    if explosion is not None:
        warnings.warn(explosion, stacklevel=2)
    # A fit serves one computation.
    reopened = layout.open_fit(idata, model, name, draws)
    parts = components_of(reopened, [], chosen, random_seed=rng, progressbar=progressbar)
    fitted = parts[layout.fitted_name(fit)]

    past, later = _past_and_future(fit, ahead.indexes.get(fit.labels.time_dim), steps)
    past = past._replace(x=past.x[-shown:])
    data_name = fit.labels.data_name or fit.name
    axes = drawing.panels(ax, len(rows))[:, 0]
    for panel, (position, (place, column)) in zip(axes, rows, strict=True):
        layout.show_data(panel, fit, past.x, position, column)
        drawing.bands(panel, past.x, layout.pooled(fitted, position, place)[:, -shown:], "fitted")
        draws_ahead = layout.pooled(ahead, position, column)
        drawing.bands(panel, later, draws_ahead, "forecast", drawing.ORANGE)
        drawing.label_values(panel, layout.title(fit, position, data_name, column))
    return layout.finish(axes, past, notes)
