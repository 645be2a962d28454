"""A DLM that is the signal of a family, and the variable that records data given it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob

from ..._kernels.linalg.dense import LOG_2PI
from ..tables.masks import unmask
from .gaussian import Observation


class Signal(Observation):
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


class RecordedRV(pm.SymbolicRandomVariable):
    """A distribution's values as floats, so that NaN can mark a gap.

    Where its second input is not infinite, that is the only possible value.
    """

    extended_signature = "(),()->()"

    @classmethod
    def of(cls, dist: Any, forced: Any) -> Any:
        inputs = dist, pt.as_tensor_variable(forced)
        own, given = (x.type() for x in inputs)
        value = pt.switch(pt.isinf(given), own.astype("float64"), given)
        op = cls(inputs=[own, given], outputs=[value])
        op._print_name = ("Family", "\\operatorname{Family}")
        return op(*inputs)


def without_gaps(y: Any) -> Any:
    """The least value in place of NaN, so that a density's gradient stays finite."""
    least = pt.switch(pt.isnan(y), np.inf, y).min()
    return pt.switch(pt.isnan(y), pt.switch(pt.isinf(least), 1.0, least), y)


@_logprob.register(RecordedRV)
def _recorded_logp(op: RecordedRV, values: Any, dist: Any, forced: Any, **_: Any) -> Any:
    y = unmask(values[0])
    is_free = pt.isinf(forced) & ~pt.isnan(y)
    logp = pm.logp(dist, without_gaps(y), warn_rvs=False)
    if dist.type.dtype not in pt.type.continuous_dtypes:
        is_free &= pt.eq(y, pt.floor(y))
    return pt.switch(is_free, logp, pt.switch(pt.isnan(y) | pt.eq(y, forced), 0.0, -np.inf))


@_support_point.register(RecordedRV)
def _recorded_support_point(op: RecordedRV, rv: Any, dist: Any, forced: Any) -> Any:
    return pt.switch(pt.isinf(forced), pm.distributions.distribution.support_point(dist), forced)
