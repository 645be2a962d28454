"""A DLM that is the signal of a family."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._kernels.linalg.dense import LOG_2PI
from .gaussian import Observation


class SignalObservation(Observation):
    """Its input is a constant that suits the data, and NaN where the signal is not defined.

    That is where a regressor is missing, and before an anchored start. Such an entry of the
    variable is a standard normal that nothing reads.
    """

    names = ("centre",)

    def seen(self, y: Any) -> Any:
        return pt.switch(pt.isnan(self.inputs[0]), np.nan, y)

    def unseen_logp(self, y: Any) -> Any:
        return pt.switch(pt.isnan(self.inputs[0]), -0.5 * (LOG_2PI + y**2), 0.0).sum((-2, -1))

    def support_point(self, mean: Any) -> Any:
        return pt.switch(pt.isnan(self.inputs[0]), 0.0, self.inputs[0])
