"""The named variables that a distribution makes for itself, such as a factor model's loadings.

They join the model only once the whole DLM has proved valid.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable


class OwnVariable(NamedTuple):
    """A prior from `.dist()`, or an expression of priors that the posterior is to show."""

    suffix: str  # its name, after the DLM's own
    variable: TensorVariable
    axes: tuple[str, ...]  # keys of `OwnVariables.axes`
    is_random: bool
    transform: Transform | None = None  # where PyMC would not choose one by itself


@dataclass
class OwnVariables:
    """The variables in the order of their making, and the labels of their axes.

    The axis "column" is that of the data, whatever its name in the model.
    """

    axes: dict[str, pd.Index] = field(default_factory=dict)
    made: list[OwnVariable] = field(default_factory=list)

    def prior(
        self, suffix: str, variable: TensorVariable, *axes: str, transform: Transform | None = None
    ) -> TensorVariable:
        """Keep a random variable, and return it."""
        own = OwnVariable(
            suffix=suffix, variable=variable, axes=axes, is_random=True, transform=transform
        )
        self.made.append(own)
        return variable

    def result(self, suffix: str, expression: TensorVariable, *axes: str) -> None:
        """Keep an expression, which becomes a `pm.Deterministic`."""
        self.made.append(
            OwnVariable(suffix=suffix, variable=expression, axes=axes, is_random=False)
        )
