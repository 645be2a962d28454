"""The observation of a DLM that is the signal of a family."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...._kernels.linalg.dense import LOG_2PI
from ...._types import ArrayOrTensor
from ..protocol import Observation


class SignalObservation(Observation):
    """Its input is a constant that suits the data, and NaN where the signal is not defined.

    That is where a regressor is missing, and before an anchored start. Such an entry of the
    variable is a standard normal on which nothing depends.
    """

    names = ("centre",)

    def _is_undefined(self) -> TensorVariable:
        return pt.isnan(self.inputs[0])

    def seen(self, y: ArrayOrTensor) -> TensorVariable:
        return pt.switch(self._is_undefined(), np.nan, y)

    def unseen_logp(self, y: TensorVariable) -> TensorVariable:
        standard_normal = -0.5 * (LOG_2PI + y**2)
        return pt.switch(self._is_undefined(), standard_normal, 0.0).sum((-2, -1))

    def support_point(self, mean: TensorVariable) -> TensorVariable:
        (centre,) = self.inputs
        return pt.switch(self._is_undefined(), 0.0, centre)
