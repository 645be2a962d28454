"""The model that `causal_impact` fits by default."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from .._model.components.calendar import Calendar
from .._model.components.regression import Regression
from .._model.components.seasonal import Fourier, Seasonal
from .._model.components.trend import Level
from .._model.distributions import Structural
from .._model.tables.clock import clock_field, local_times
from .._model.tables.periods import find_periods


def _season(y: pd.Series, size: float) -> list[Any]:
    """The index's shortest season, if the data hold two of them."""
    period = next((x.rows for x in find_periods(y.index) if x.rows >= 2), None)
    times = local_times(y.index)
    if period is None or times is None or y.count() < 2 * period + 2:
        return []
    is_seen, n = y.notna().to_numpy(), int(period)

    def start(phases: Any) -> float | None:
        """Diffuse, unless some season was never observed."""
        return None if len(set(phases[is_seen])) == n else size**2

    if times[n] - times[0] < pd.Timedelta(days=12):
        by = "dayofweek" if times.normalize().is_unique else "hour"
        n = len(set(phases := clock_field(times, by)))
        return [Calendar(by, name="seasonal", C0=start(phases))] if n > 1 else []
    W = pm.HalfNormal("season_sd", 0.02 * size) ** 2
    if period > 12 or period % 1:
        return [Fourier(period, 4, W / 10, name="seasonal")]
    return [Seasonal(n, W, C0=start(np.arange(len(y)) % n))]


def default_model(y: pd.Series, X: pd.DataFrame) -> Any:
    """A level, a season and selected controls. Each scale comes from the rows of y alone."""
    if not y.std() > 0:
        raise ValueError("y is constant before start, so the size of its noise is unknown.")
    size, past = float(y.std()), X.iloc[: len(y)][y.notna().to_numpy()]
    step = float(np.diff(y.dropna()).std()) or size
    with pm.Model(coords={"control": list(map(str, X.columns))} if X.shape[1] else {}) as model:
        # A prior that is flat near zero would make the intervals too wide for a steady level.
        parts = [Level(pm.Gamma("level_sd", 0.6, 0.3 / step) ** 2), *_season(y, size)]
        if X.shape[1]:
            varies = (past.max() > past.min()).to_numpy()
            rate = varies * min(0.5, 3 / max(varies.sum(), 1))
            slab = (size / np.where(varies, past.std(), 1.0)) ** 2
            include = pm.Bernoulli("include", rate, dims="control")
            parts.append(Regression(X - past.mean(), include=include, C0=slab))
        Structural("y", parts, pm.HalfNormal("noise_sd", step) ** 2, observed=y, irregular=True)
    return model
