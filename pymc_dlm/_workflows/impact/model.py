"""The model that `causal_impact` fits by default."""

import numpy as np
import pandas as pd
import pymc as pm

from ..._model.components.base import Component
from ..._model.components.regression import Regression
from ..._model.components.trend import Trend
from ..._model.distributions import Structural
from .seasons import choose_periods, seasonal_components

# Convergence is judged by these and the counterfactual. The sizes of components that the data lack
# wander slowly among values so small that they change nothing.
MONITORED = ["noise_sd", "level_sd"]
# "auto" would choose the sweeps by those wanderings, at several times the cost.
SWEEPS = 2
# The least noise, as a share of y's spread. Without it, data that fit exactly have no posterior.
_NOISE_FLOOR = 1e-5
# The prior expects this many controls to matter, but at most half of them.
_EXPECTED_CONTROLS = 3


def _trend(size: float, change_sd: float, rows: int) -> Trend:
    """A level and a slope, for `rows` rows whose values and changes have these spreads.

    Priors that are flat near zero would be too wide for a steady series. The slope's changes are
    in proportion to its own size, so they vanish with it.
    """
    level_sd = pm.Gamma("level_sd", 0.6, 0.3 / change_sd)
    # The slope of a straight line whose values have the spread of y.
    steepest = size * np.sqrt(12) / rows
    slope_sd = pm.Gamma("slope_sd", 0.3, 0.3 / steepest)
    slope_change = pm.Gamma("slope_change", 0.6, 1.2)
    W_slope = (slope_change * slope_sd) ** 2 / rows
    return Trend(level_sd**2, W_slope, C0=["diffuse", slope_sd**2])


def _selected_controls(X: pd.DataFrame, past: pd.DataFrame, size: float) -> Regression:
    """A spike-and-slab regression on X, centred and scaled by its `past` rows.

    A control that was constant in those is never included.
    """
    varies = (past.max() > past.min()).to_numpy()
    chance = min(0.5, _EXPECTED_CONTROLS / max(int(varies.sum()), 1))
    include = pm.Bernoulli("include", np.where(varies, chance, 0.0), dims="control")
    slab_variances = (size / np.where(varies, past.std(), 1.0)) ** 2
    return Regression(X - past.mean(), include=include, C0=slab_variances)


def default_model(
    y: pd.Series, X: pd.DataFrame, periods: list[float] | None = None, *, irregular: bool = False
) -> pm.Model:
    """A trend, the seasons and selected controls. Each scale comes from the rows of y alone.

    y is the pre-period. X has the post-period's rows too, even if it has no columns.
    """
    size = float(y.std())
    if not size > 0:
        raise ValueError("y is constant before start, so the size of its noise is unknown.")
    observed_rows = np.flatnonzero(y.notna())
    span = observed_rows[-1] - observed_rows[0] + 1
    change_sd = max(float(np.diff(y.iloc[observed_rows]).std()), _NOISE_FLOOR * size)
    seasons = choose_periods(X.index, periods, irregular=irregular)
    has_controls = X.shape[1] > 0
    coords = {"control": [str(name) for name in X.columns]} if has_controls else {}
    with pm.Model(coords=coords) as model:
        components: list[Component] = [_trend(size, change_sd, span)]
        components += seasonal_components(y, X.index, seasons, size)
        if has_controls:
            components.append(_selected_controls(X, X.iloc[observed_rows], size))
        V = pm.HalfNormal("noise_sd", change_sd) ** 2 + (_NOISE_FLOOR * size) ** 2
        # `causal_impact` has checked the spacing.
        Structural("y", components, V, observed=y, irregular=True)
    return model
