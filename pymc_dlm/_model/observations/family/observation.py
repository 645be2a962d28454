"""What the functions after the fit ask of a DLM that has a family."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from ...._kernels.runtime.jit import Array
from ...._types import RandomSeed
from ..protocol import (
    FitView,
    Forecaster,
    FutureArgument,
    Horizon,
    Observation,
    ScoreCorrection,
    Scratch,
)
from . import forecasts
from .bound import BoundFamily
from .fitted import FittedFamily
from .residuals import quantile_residuals


class FamilyObservation(Observation):
    """Data that follow a family, given the DLM's values as their signal.

    Such data are a variable of their own, and the DLM's variable is the signal. So this class is no
    input of a random variable and has no row in `kinds.py`: `Dlm.observation` makes it from the two
    variables. `seen_signal` is the signal as the filter sees it, with NaN where it is not defined.
    """

    def __init__(
        self, family: BoundFamily, signal: TensorVariable, seen_signal: TensorVariable
    ) -> None:
        super().__init__()
        self._family = family
        self._signal = signal
        self._seen_signal = seen_signal

    def _fitted(self, fit: FitView) -> FittedFamily:
        return FittedFamily(fit, self._family, self._signal, self._seen_signal)

    @property
    def has_latent_values(self) -> bool:
        return True

    @property
    def has_response(self) -> bool:
        return True

    @property
    def is_on_data_scale(self) -> bool:
        return self._family.family._is_identity

    def scratch(self, fit: FitView) -> Scratch:
        """Each holds the signal, some values and masks. Residuals add a second CDF and a draw."""
        return Scratch(response=2.5, forecast=2.5, residuals=4.5, log_densities=3)

    def response(self, fit: FitView, fitted: Array) -> Array:
        """The data's mean given the fit's own signal, which includes the noise v."""
        family = self._fitted(fit)
        signal = family.signal()
        try:
            values = family.over_draws(family.bound.response, signal)
        except NotImplementedError:
            # Quadrature needs draws, which a pm.CustomDist may not have.
            values = np.full(signal.shape, np.nan)
        share_lost = (np.isnan(values) & ~np.isnan(signal)).mean()
        if share_lost:
            warnings.warn(
                f"The family of {fit.name!r} has no mean, or one that cannot be computed, so "
                f"{100 * share_lost:.3g}% of response is NaN.",
                stacklevel=2,
            )
        return values

    def residuals(
        self, fit: FitView, one_step_errors: Callable[[], Array], random_seed: RandomSeed
    ) -> Array:
        return quantile_residuals(self._fitted(fit), np.random.default_rng(random_seed))

    def log_densities(
        self,
        fit: FitView,
        out: Array,
        fill_gaussian: Callable[[ScoreCorrection | None], None],
        *,
        leaves_one_out: bool,
    ) -> None:
        """The terms are conditional on the fit's signal."""
        if not leaves_one_out:
            raise NotImplementedError(f"{fit.name!r} has a family, which supports only kind='loo'.")
        family = self._fitted(fit)
        y = family.data()

        def logp(x: TensorVariable) -> TensorVariable:
            return pm.logp(family.bound.variable(x), y, warn_rvs=False)

        terms = np.nan_to_num(family.over_draws(logp, family.signal()), neginf=-np.inf)
        terms.reshape(*out.shape, fit.m).sum(-1, out=out)

    def future_arguments(self, fit: FitView, times: pd.Index | None) -> dict[str, FutureArgument]:
        return forecasts.future_arguments(self._fitted(fit), times)

    def forecaster(self, fit: FitView, horizon: Horizon) -> Forecaster:
        family = self._fitted(fit)
        later = forecasts.family_ahead(family, horizon)

        def finish(values: Array, rng: np.random.Generator) -> dict[str, Array]:
            signal = values[..., 0] if later.is_vector else values
            observations = forecasts.draw_observations(family, later, signal, rng)
            return {"observations": observations, "signal": signal}

        return finish
