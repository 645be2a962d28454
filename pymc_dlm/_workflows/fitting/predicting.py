"""A short fit of one model under `Auto`, and its forecast."""

from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from ..._kernels.runtime.jit import Array
from ..._model.arguments import whole_number
from ..._posterior.fit import Fit
from ..._posterior.forecasts import forecast_of
from ..._posterior.wild import wild_series
from ..._steps.methods.samplers import Auto
from .sampling import check_counts, sample

DRAWS, TUNE = 500, 300
# Looser than a careful user's limit, so that a good short fit does not warn by chance.
MAX_RHAT = 1.05


class Effort(NamedTuple):
    """By default one chain, since on a short series starting one costs as much as its draws."""

    draws: int
    tune: int
    chains: int = 1
    futures: int = 4  # the forecasts from each draw of the parameters

    @classmethod
    def read(cls, draws: Any, tune: Any, chains: Any) -> "Effort":
        """R-hat needs 8 draws."""
        check_counts(tune=tune, chains=chains)
        return cls(whole_number(draws, "draws", least=8), tune, chains)


class Prediction(NamedTuple):
    posterior: xr.Dataset | None  # None if the model has no unknowns
    observations: xr.DataArray

    def monitored(self, more: Array) -> xr.Dataset:
        """Draws to judge convergence by: `more`, and the parameters, but no path or indicator."""
        own = [] if self.posterior is None else list(self.posterior.values())
        chains, draws = (own[0] if own else more).shape[:2]
        small = [x.to_numpy() for x in own if x[0, 0].size <= 20 and x.dtype.kind == "f"]
        small.append(more[:, :: more.shape[1] // draws])
        values = np.concatenate([x.reshape(chains, draws, -1) for x in small], -1)
        values = values[..., np.ptp(values, (0, 1)) > 0]
        if chains == 1:
            values = values[0, draws % 2 :].reshape(2, draws // 2, values.shape[-1])
        return xr.Dataset({"x": (("chain", "draw", "k"), values)})

    def rhat(self) -> float:
        """The largest, over the parameters and the last forecast. A lone chain counts as two."""
        if self.posterior is None:
            return 1.0
        return float(az.rhat(self.monitored(self.observations.to_numpy()[:, :, -1]))["x"].max())

    def pooled(self) -> Array:
        """(draws, steps), for a model of one series."""
        values = self.observations.to_numpy()
        if values[0, 0].size != self.observations["horizon"].size:
            raise ValueError("The model from build must observe one series, with one column.")
        return values.reshape(values.shape[0] * values.shape[1], -1)


def require_observes(model: Any, y: pd.Series) -> None:
    """Refuse a model of other data, whose forecast could not be compared with the rest of y."""
    recorded = Fit(None, model, None).recorded
    if recorded is None or not np.array_equal(recorded.ravel(), y, equal_nan=True):
        raise ValueError(
            "The model from build must observe the y that it is given. To work on another scale, "
            "use boxcox=, or transform y beforehand."
        )


def predict(
    model: Any,
    steps: int,
    times: Any,
    effort: Effort,
    rng: np.random.Generator,
    sweeps: int | str = "auto",
) -> Prediction:
    (draws, tune, chains, futures), posterior = effort, None
    if model.free_RVs:
        posterior = sample(
            model, Auto(model=model, sweeps=sweeps), draws, tune, chains, rng
        ).posterior
    count = draws * futures * (chains if posterior is None else 1)
    fit = Fit(posterior, model, None, count)
    ahead = forecast_of(fit, steps, None, times, random_seed=rng, progressbar=False)
    return Prediction(posterior, ahead["observations"])


def _wild_reason(model: Any, prediction: Prediction) -> str | None:
    """What is wrong with the forecast of a model's one series, judged by its history."""
    reasons = wild_series(Fit(None, model, None), prediction.observations.to_numpy())
    return next(iter(reasons.values()), None)


class Outcome(NamedTuple):
    draws: Array  # (draws, steps)
    rhat: float
    wild: str | None  # why the forecast is not to be believed


def predict_with_retry(
    model: Any, steps: int, times: Any, effort: Effort, rng: np.random.Generator
) -> Outcome:
    """A fit that has not converged is run again, for longer."""
    found = predict(model, steps, times, effort, rng)
    if (rhat := found.rhat()) > MAX_RHAT:
        longer = Effort(3 * effort.draws, 2 * effort.tune, effort.chains, 2)
        found = predict(model, steps, times, longer, rng)
        rhat = found.rhat()
    return Outcome(draws=found.pooled(), rhat=rhat, wild=_wild_reason(model, found))


def quantiles_of(draws: Array, probabilities: Any) -> Array:
    """Along the first axis. Those of counts are counts."""
    is_whole = bool((draws == np.floor(draws)).all())
    # Interpolating towards infinity would give NaN.
    if is_whole or np.isinf(draws).any():
        return np.quantile(draws, probabilities, 0, method="inverted_cdf")
    return np.quantile(draws, probabilities, 0)
