"""Data that are the DLM's own values, and the interface that the other kinds fill in."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tasks import Task


class Scoring(NamedTuple):
    """Arrays like the data, and a function from one series' (`LeaveOneOut`, those) to a task."""

    arrays: dict[str, Array]
    task: Callable[[Any, dict[str, Array]], Task]


class Observation:
    """How recorded data relate to the values A + Fθ + v. Here they are those values.

    `inputs` are tensors of shape (..., T or 1, m). They become the last parameters of the DLM's
    random variable, and the observation is rebuilt from them.
    """

    # The name of the variable that it adds to the model, after that of the DLM; "" if none.
    suffix = ""
    # Its inputs' names, which tell the kinds apart in a random variable's signature.
    names: tuple[str, ...] = ()
    is_transformed = False  # whether the DLM's scale is not the data's

    def __init__(self, *inputs: Any) -> None:
        self.inputs = inputs

    @classmethod
    def signature(cls) -> str:
        return "".join(f",({name},m)" for name in cls.names)

    def in_model(self, name: str, data: Any) -> "Observation":
        """Add any latent values for these data to the current model, and give the result."""
        return self

    def checks(self, y: Any, data: Any) -> list[tuple[Any, Any]]:
        """(Op that raises, condition): what y must meet in a model that was built for `data`."""
        return []

    def seen(self, y: Any) -> Any:
        """The Gaussian data that the filter sees, for the recorded y."""
        return y

    def unseen_logp(self, y: Any) -> Any:
        """For each series, what the density of y has beyond that of `seen`."""
        return 0.0

    def is_scored(self, y: Array) -> Any:
        """Which of the recorded values have a term in the likelihood."""
        return ~np.isnan(y)

    def log_jacobian(self, y: Array) -> Any:
        """For each time, what turns a density of `seen` into one of y."""
        return 0.0

    def response(self, mean: Array) -> Array:
        """The data's median, where the DLM has this mean. It may overwrite its argument."""
        return mean

    def support_point(self, mean: Any) -> Any:
        """Where a chain starts, if the values are unknown and have this mean."""
        return mean

    @staticmethod
    def record(y: Any, inputs: Any) -> Any:
        """What is recorded of forward draws. Numba compiles this too."""
        return y

    def future_arguments(self) -> dict[str, bool]:
        """The names that a forecast's `future` takes, and whether it needs each."""
        return {}

    def forecaster(
        self, given: Mapping[str, Any], shape: tuple[int, ...], is_vector: bool
    ) -> Callable[[Array], Any]:
        """A function that records forecasts of `shape`, (..., steps, m), in place."""
        return lambda y: y

    def scoring(self, name: str, recorded: Array, leaves_one_out: bool) -> Scoring | None:
        """What corrects the pointwise Gaussian densities, if anything must."""
        return None
