"""The plot of the states."""

import re
import warnings
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from ..._compat import FitLike
from ..._model.series import Arrays, by_position
from ..._types import RandomSeed
from .. import memory_use
from ..factor_states import find_factors
from ..fit import Fit
from ..signs import flipping_states
from ..states import some_states_of, states_of
from . import drawing, layout
from .drawing import AxesArray
from .layout import SeriesChoice, Shown, TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Copies of other states, and halves of rotations, which mean little on their own.
_AUXILIARY = re.compile(r"_(lag\d+|cos\d+|sin\d+|ahead)$")


def _state_names(fit: Fit) -> list[str]:
    """The labels that `sample_states` gives: the states, and then the effects that follow."""
    remainders = [part.remainder for part in fit.labels.parts if part.remainder]
    return [*fit.labels.states, *remainders]


def _main_states(fit: Fit) -> list[int]:
    """The states that are shown by default."""
    # A user's regressor may have any name.
    regressions = [part.name for part in fit.labels.parts if part.regressors is not None]
    main = [
        k
        for k, name in enumerate(_state_names(fit))
        if fit.labels.part_of(k) in regressions or not _AUXILIARY.search(name)
    ]
    return main or list(range(fit.p))


def _chosen_states(fit: Fit, states: str | Sequence[str] | None) -> Shown:
    if states is None:
        return layout.at_most_a_page(_main_states(fit), 1, "states")
    names = _state_names(fit)
    wanted = [states] if isinstance(states, str) else list(states)
    if not wanted or any(name not in names for name in wanted):
        raise ValueError(f"states must be among {names}; got {states!r}.")
    return Shown(positions=[names.index(name) for name in wanted], notes=[])


def _warn_of_raw_factors(fit: Fit, chosen: list[int]) -> None:
    found = find_factors(fit)
    advice = "Give one loading of each a positive prior."
    is_raw = flipping_states(fit)
    if not isinstance(found, str):
        advice = "Use plot_factors, which aligns them."
        if fit.labels.factors and found.is_rotation_free:
            is_raw = is_raw | found.is_common
    if np.isin(np.flatnonzero(is_raw), chosen).any():
        warnings.warn(
            f"The factors of {fit.name!r} differ in sign, rotation or scale between draws, so "
            f"their bands here are too wide. {advice}",
            stacklevel=3,
        )


def _lines(
    fit: Fit, chosen: list[int], *, random_seed: RandomSeed, progressbar: bool
) -> tuple[xr.DataArray, list[int]]:
    """Draws that hold the chosen states, and their places there. A remainder needs all states."""
    if max(chosen) >= fit.p:
        layout.require_memory(fit, memory_use.of_states(fit))
        return states_of(fit, random_seed=random_seed, progressbar=progressbar), chosen
    layout.require_memory(fit, memory_use.of_states(fit, len(chosen)))
    result = some_states_of(fit, chosen, random_seed=random_seed, progressbar=progressbar)
    return result, list(range(len(chosen)))


def _column_tracked(fit: Fit, arrays: Arrays, k: int) -> int | None:
    """The column of which state k is the level, so that both share a scale; None if none is."""
    if not fit.observation.is_on_data_scale or k >= fit.p:
        return None
    enters_as_it_is = (arrays["F"][:, :, k] == 1).all(0) & (arrays["A"] == 0).all(0)
    columns = np.flatnonzero(enters_as_it_is)
    if len(columns) != 1:
        return None
    is_level = fit.p == 1 or (arrays["G"][:, k, k] == 1).all()
    return int(columns[0]) if is_level else None


def plot_states(
    idata: FitLike,
    *,
    model: pm.Model | None = None,
    name: str | None = None,
    states: str | Sequence[str] | None = None,
    series: SeriesChoice = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    ax: "Axes | Sequence[Axes] | AxesArray | None" = None,
) -> "Axes | AxesArray":
    """Plot states with their 50% and 90% bands, one to a panel. A level is shown with the data.

    Parameters
    ----------
    idata, model, name, random_seed, progressbar
        As for `sample_states`.
    states : str or list of str, optional
        The default leaves out lagged copies and Fourier terms; see `plot_components` for those.
        Of many states, it shows the first few.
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
    fit = layout.open_fit(idata, model, name, draws)
    chosen, notes = _chosen_states(fit, states)
    _warn_of_raw_factors(fit, chosen)
    time = TimeAxis.of(fit)
    rows = list(product(layout.chosen_series(fit, series, len(chosen)), enumerate(chosen)))
    arrays = by_position(fit.arrays("F", "G", "A"), fit.batch)
    result, places = _lines(fit, chosen, random_seed=random_seed, progressbar=progressbar)

    names = _state_names(fit)
    axes = drawing.panels(ax, len(rows))[:, 0]
    for panel, (position, (n, k)) in zip(axes, rows, strict=True):
        column = _column_tracked(fit, arrays[position], k)
        layout.show_data(panel, fit, time.x, position, column)
        drawing.bands(panel, time.x, layout.pooled(result, position, places[n]))
        drawing.label_values(panel, layout.title(fit, position, names[k]))
    return layout.finish(axes, time, notes)
