"""The model that `causal_impact` fits by default."""

import numpy as np
import pandas as pd
import pymc as pm

from ..._model.components.base import Component
from ..._model.components.regression import Regression
from ..._model.components.trend import Trend
from ..._model.distributions import Structural
from .seasons import seasons

# The least noise, as a share of y's spread. Without it, data that fit exactly have no posterior.
_FLOOR = 1e-5
# Convergence is judged by these and the counterfactual. The sizes of parts that the data lack
# wander slowly among values so small that they change nothing.
MONITORED = ["noise_sd", "level_sd"]
# "auto" would pace the chain by those wanderings, at several times the cost.
SWEEPS = 2


def _trend(size: float, step: float, rows: int) -> Trend:
    """A level and a slope. Priors that are flat near zero would be too wide for a steady series.

    The slope's changes are in proportion to its own size, so they vanish with it.
    """
    level_sd = pm.Gamma("level_sd", 0.6, 0.3 / step)
    # The slope of a straight line whose values have the spread of y.
    steepest = size * np.sqrt(12) / rows
    slope_sd = pm.Gamma("slope_sd", 0.3, 0.3 / steepest)
    slope_change = pm.Gamma("slope_change", 0.6, 1.2)
    W_slope = (slope_change * slope_sd) ** 2 / rows
    return Trend(level_sd**2, W_slope, C0=["diffuse", slope_sd**2])


def _selected_controls(X: pd.DataFrame, past: pd.DataFrame, size: float) -> Regression:
    varies = (past.max() > past.min()).to_numpy()
    rate = varies * min(0.5, 3 / max(varies.sum(), 1))
    slab = (size / np.where(varies, past.std(), 1.0)) ** 2
    include = pm.Bernoulli("include", rate, dims="control")
    return Regression(X - past.mean(), include=include, C0=slab)


def default_model(
    y: pd.Series, X: pd.DataFrame, periods: list[float] | None = None, irregular: bool = False
) -> pm.Model:
    """A trend, the seasons and selected controls. Each scale comes from the rows of y alone."""
    if not y.std() > 0:
        raise ValueError("y is constant before start, so the size of its noise is unknown.")
    seen, size = np.flatnonzero(y.notna()), float(y.std())
    step = max(float(np.diff(y.iloc[seen]).std()), _FLOOR * size)
    with pm.Model(coords={"control": list(map(str, X.columns))} if X.shape[1] else {}) as model:
        parts: list[Component] = [_trend(size, step, seen[-1] - seen[0] + 1)]
        parts += seasons(y, X.index, periods, irregular, size)
        if X.shape[1]:
            parts.append(_selected_controls(X, X.iloc[seen], size))
        V = pm.HalfNormal("noise_sd", step) ** 2 + (_FLOOR * size) ** 2
        # `causal_impact` has checked the spacing.
        Structural("y", parts, V, observed=y, irregular=True)
    return model
