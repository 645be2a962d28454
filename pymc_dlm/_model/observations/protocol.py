"""The interface of an observation: what a model and the functions after the fit ask of it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from ..._graph.nodes import Tensor
from ..._kernels.posterior.scores import LeaveOneOut
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tasks import Task
from ..._types import ArrayOrTensor, Mask, RandomSeed
from ..tables.labels import Labels

# An Op that raises, and the condition under which it does not.
Check = tuple[CheckAndRaise, TensorVariable]
# Takes draws of A + Fθ + v, (chain, draw, ..., steps, m), which it may overwrite. Gives the
# forecast's variables by name, with "observations" among them.
Forecaster = Callable[[Array, np.random.Generator], dict[str, Array]]


class FitView(Protocol):
    """What an observation may ask of a fit. Its data have the shape (*batch, T, m)."""

    name: str
    model: pm.Model
    labels: Labels
    batch: tuple[int, ...]
    T: int
    m: int
    is_vector: bool  # whether the user's data lack the last axis, of length 1

    @property
    def has_labelled_times(self) -> bool:
        """Whether the data's rows have an index, and not only numbers."""

    def require_recorded(self) -> Array:
        """The data. It raises if the DLM has none."""

    def require_same_data(self, what: str) -> None:
        """Raise if the model's data are no longer those of the fit."""

    def draws_of(self, variable: TensorVariable) -> Array:
        """A free variable at the chosen draws, (chain, draw, ...)."""

    def data_of(self, variable: TensorVariable) -> Tensor:
        """The data of an observed variable."""


class FutureArgument(NamedTuple):
    """A key that a forecast's `future` takes for the observation."""

    is_needed: bool  # it changed over time, so its past does not tell its future
    may_hold_rows: bool = False  # the model can be built from a table that runs past the data
    held: pd.Series | pd.DataFrame | None = None  # that table, if it reaches the forecast's times


class Horizon(NamedTuple):
    """The times of a forecast, and what is known of them."""

    steps: int
    times: pd.Index | None
    given: Mapping[str, object]  # the values that `future` has for the observation's arguments
    F: Tensor  # (..., steps or 1, m, p)


class ScoreCorrection(NamedTuple):
    """A task that changes the Kalman smoother's leave-one-out terms.

    `task` takes one series' workspace for those terms, and that series' part of `arrays`.
    """

    arrays: dict[str, Array]  # shaped like the data
    task: Callable[[LeaveOneOut, dict[str, Array]], Task]


class Scratch(NamedTuple):
    """The floats that each function after the fit holds, for each value of one of its draws."""

    response: float = 0
    forecast: float = 0
    residuals: float = 0
    log_densities: float = 0


class Observation:
    """How the recorded data relate to the DLM's values A + Fθ + v.

    In this base class the data are those values. A subclass overrides what differs.

    `inputs` are tensors of shape (..., T or 1, m). They become the last parameters of the DLM's
    random variable, and the observation is rebuilt from them. Data y have the shape (..., T, m).
    """

    # The names of the inputs, which tell the kinds apart in a random variable's signature.
    names: tuple[str, ...] = ()
    # What follows the DLM's name in that of the latent variable that it adds; "" if it adds none.
    suffix = ""

    def __init__(self, *inputs: TensorVariable) -> None:
        self.inputs = inputs

    @classmethod
    def signature(cls) -> str:
        """The inputs' part of the random variable's signature."""
        return "".join(f",({name},m)" for name in cls.names)

    @property
    def is_transformed(self) -> bool:
        """Whether the filter sees a function of the data, on another scale."""
        return False

    # ---- In the model

    def in_model(self, name: str, data: ArrayOrTensor) -> "Observation":
        """Add any latent values for these data to the current model, and give the result."""
        return self

    def checks(self, y: TensorVariable, data: TensorVariable) -> list[Check]:
        """What y must meet in a model that was built for `data`."""
        return []

    def seen(self, y: ArrayOrTensor) -> ArrayOrTensor:
        """The Gaussian data that the filter sees, for the recorded y."""
        return y

    def unseen_logp(self, y: TensorVariable) -> TensorVariable | float:
        """For each series, what the log density of y has beyond that of `seen`."""
        return 0.0

    def support_point(self, mean: TensorVariable) -> TensorVariable:
        """Where a chain starts, if the values are unknown and have this mean."""
        return mean

    @staticmethod
    def record(y: Array, inputs: tuple[Array, ...]) -> Array:
        """The data that are recorded of forward draws. Numba compiles this too."""
        return y

    # ---- After the fit: what the results are like

    @property
    def has_latent_values(self) -> bool:
        """Whether the filter's data are among the fit's variables."""
        return bool(self.suffix)

    @property
    def has_response(self) -> bool:
        """Whether `decompose` gives a `response` beside `fitted`."""
        return self.is_transformed

    @property
    def is_on_data_scale(self) -> bool:
        """Whether the fitted values can be plotted over the data."""
        return not self.is_transformed

    def scratch(self, fit: FitView) -> Scratch:
        """The memory that the methods below need, which is checked before any work is done."""
        temporaries = 3 if self.is_transformed else 0
        return Scratch(response=temporaries, forecast=temporaries)

    # ---- After the fit: the data's own times

    def to_data_scale(self, values: Array) -> Array:
        """The DLM's values in the data's units. It may overwrite its argument."""
        return values

    def response(self, fit: FitView, fitted: Array) -> Array:
        """The centre of the data, for draws of A + Fθ of shape (chain, draw, series, T × m)."""
        return self.to_data_scale(fitted.copy())

    def residuals(
        self, fit: FitView, one_step_errors: Callable[[], Array], random_seed: RandomSeed
    ) -> Array:
        """Values that are standard normal if the model is right, one for each draw and datum.

        `one_step_errors` computes the Kalman filter's standardised errors.
        """
        return one_step_errors()

    def is_scored(self, y: Array) -> Mask:
        """Which of the recorded values have a term in the likelihood."""
        return ~np.isnan(y)

    def log_jacobian(self, y: Array) -> Array | float:
        """For each time, what turns a log density of `seen` into one of y."""
        return 0.0

    def log_densities(
        self,
        fit: FitView,
        out: Array,
        fill_gaussian: Callable[[ScoreCorrection | None], None],
        *,
        leaves_one_out: bool,
    ) -> None:
        """Fill `out`, (chain, draw, series, T), with the pointwise log-likelihood.

        `fill_gaussian` fills it with the terms of the data that the filter sees.
        """
        fill_gaussian(None)
        out += self.log_jacobian(fit.require_recorded().reshape(-1, fit.T, fit.m))

    # ---- After the fit: later times

    def future_arguments(self, fit: FitView, times: pd.Index | None) -> dict[str, FutureArgument]:
        """The keys that `future` takes, in a forecast for these times."""
        return {}

    def forecaster(self, fit: FitView, horizon: Horizon) -> Forecaster:
        """Check what was given for a forecast, and make the function that finishes its draws."""
        return lambda values, rng: {"observations": self.to_data_scale(values)}
