"""A short fit of one model under `Auto`, and its forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..._kernels.runtime.jit import Array
from ..._model.arguments import whole_number
from ..._posterior.fit import Fit
from ..._posterior.forecasts import forecast_of
from ..._posterior.wild import wild_series
from ..._steps.methods.samplers import Auto
from ..inputs import check_counts
from .convergence import Convergence, measure_convergence
from .sampling import sample

DRAWS = 500
TUNE = 300
# R-hat cuts a lone chain into quarters, and needs two draws in each.
_MIN_DRAWS = 8


class Effort(NamedTuple):
    """How long a fit runs, and how many forecasts it gives."""

    draws: int
    tune: int
    chains: int = 1  # on a short series, starting a chain costs as much as its draws
    forecasts_per_draw: int = 4

    @classmethod
    def read(cls, draws: int, tune: int, chains: int) -> "Effort":
        """Check a workflow's arguments of these names."""
        check_counts(tune=tune, chains=chains)
        return cls(draws=whole_number(draws, "draws", least=_MIN_DRAWS), tune=tune, chains=chains)

    def for_retry(self) -> "Effort":
        """The effort of a second attempt, after a fit that has not converged."""
        return self._replace(draws=3 * self.draws, tune=2 * self.tune, forecasts_per_draw=2)


def pool_chains(draws: xr.DataArray) -> Array:
    """Draws with dimensions (chain, draw, ...) as a matrix, with one row for each draw."""
    return draws.to_numpy().reshape(draws.shape[0] * draws.shape[1], -1)


class Prediction(NamedTuple):
    """A fit and its forecast."""

    fit: Fit
    posterior: xr.Dataset | None  # None if the model has no unknowns
    observations: xr.DataArray  # (chain, draw, time, ...)

    def convergence(self) -> Convergence:
        """The largest R-hat, over the parameters and the forecast of the last time."""
        last_time = self.observations.to_numpy()[:, :, -1]
        return measure_convergence(self.posterior, last_time, with_ess=False)

    def pooled(self, columns: int = 1) -> Array:
        """The forecast of a model of one series, (draws, steps × columns), time by time."""
        draws = pool_chains(self.observations)
        if draws.shape[1] != self.observations["horizon"].size * columns:
            raise ValueError("The model from build must observe one series, with one column.")
        return draws

    def why_wild(self) -> str | None:
        """What is wrong with the forecast of a model's one series, judged by its history."""
        reasons = wild_series(self.fit, self.observations.to_numpy())
        for name, reason in reasons.items():
            return reason if self.fit.m == 1 else f"in {name}, {reason}"
        return None


def predict(
    model: pm.Model,
    steps: int,
    times: pd.Index | None,
    effort: Effort,
    rng: np.random.Generator,
    sweeps: int | str = "auto",
) -> Prediction:
    """Fit a model, and forecast the next `steps` times, which `times` may label."""
    forecasts_per_chain = effort.draws * effort.forecasts_per_draw
    if model.free_RVs:
        step = Auto(model=model, sweeps=sweeps)
        posterior = sample(model, step, effort.draws, effort.tune, effort.chains, rng).posterior
    else:
        # Without a fit, one chain holds all the forecasts.
        posterior = None
        forecasts_per_chain *= effort.chains
    fit = Fit(posterior, model, name=None, draws=forecasts_per_chain)
    ahead = forecast_of(fit, steps, future=None, times=times, random_seed=rng, progressbar=False)
    return Prediction(fit=fit, posterior=posterior, observations=ahead["observations"])


class JudgedForecast(NamedTuple):
    """The forecast of one series, with the reasons to doubt it."""

    draws: Array  # (draws, steps × columns)
    convergence: Convergence
    wild: str | None  # why the forecast is not to be believed


def predict_with_retry(
    model: pm.Model,
    steps: int,
    times: pd.Index | None,
    effort: Effort,
    rng: np.random.Generator,
    columns: int = 1,
) -> JudgedForecast:
    """Forecast a model of one series. A fit that has not converged is run again, for longer."""
    prediction = predict(model, steps, times, effort, rng)
    convergence = prediction.convergence()
    if convergence.has_failed:
        prediction = predict(model, steps, times, effort.for_retry(), rng)
        convergence = prediction.convergence()
    return JudgedForecast(
        draws=prediction.pooled(columns), convergence=convergence, wild=prediction.why_wild()
    )


def quantiles_of(draws: Array, probabilities: Sequence[float]) -> Array:
    """Quantiles along the first axis. Those of whole numbers are whole numbers."""
    is_whole = (draws == np.floor(draws)).all()
    # Interpolating towards infinity would give NaN.
    if is_whole or np.isinf(draws).any():
        return np.quantile(draws, probabilities, axis=0, method="inverted_cdf")
    return np.quantile(draws, probabilities, axis=0)
