"""Turning a DLM's inputs into those of a family's signal, and the signal into observations."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from ...._graph.tracer import Examples, is_fixed
from ...._kernels.kalman.system import ANCHORED
from ...._kernels.runtime.jit import Array
from ...._types import ArrayOrTensor, Mask
from ...variable import Inputs
from .bound import BoundFamily
from .signal import SignalObservation
from .variable import NO_ANCHOR, first_observed


def _missing(value: ArrayOrTensor) -> Mask | TensorVariable:
    """Where an argument has NaN. The answer follows data that can change."""
    if isinstance(value, Variable) and is_fixed(value):
        return pt.isnan(value)
    return np.isnan(Examples()(value))


def _is_anchored(inputs: Inputs) -> bool:
    return bool((inputs.start == ANCHORED).any())


def _before_anchor(data: ArrayOrTensor) -> Mask | TensorVariable:
    """The rows before each series' first value, (..., T, 1). An empty series has none."""
    is_seen = (~_missing(data)).any(-1, keepdims=True)
    seen_so_far = is_seen.astype("int64").cumsum(-2)
    return (seen_so_far < 1) & is_seen.any(-2, keepdims=True)


def _undefined(inputs: Inputs) -> TensorVariable | None:
    """Where the signal is not defined, for data (..., T, m); None if it is defined everywhere."""
    causes = [_missing(inputs.F).any(-1), _missing(inputs.A)]
    if _is_anchored(inputs):
        causes.append(_before_anchor(inputs.data))
    causes = [x for x in causes if isinstance(x, Variable) or x.any()]
    if not causes:
        return None
    count = sum(x.astype("int64") for x in causes)
    return pt.as_tensor_variable(count) > 0


def as_signal(inputs: Inputs, centre: Array) -> Inputs:
    """The inputs of the signal, which starts at `centre`, from those that hold its data."""
    data = inputs.data
    undefined = _undefined(inputs)
    if isinstance(data, Variable):
        # The number of series may change. Data are never infinite, but their values must be read:
        # Numba takes masked data only through `unmask`, which a mere shape would skip.
        start = pt.switch(pt.isinf(data), np.nan, np.median(centre))
    else:
        start = np.zeros_like(data) + centre
    if undefined is not None:
        start = pt.switch(undefined, np.nan, start)
    return inputs._replace(data=start, observation=SignalObservation(start))


def observations_of(
    x: TensorVariable, family: BoundFamily, inputs: Inputs, centre: Array | None
) -> TensorVariable:
    """The observations given the signal x. `inputs` hold their data, if `centre` is not None."""
    anchors = first_observed(inputs.data) if _is_anchored(inputs) else NO_ANCHOR
    undefined = None if centre is None else _undefined(inputs)
    if centre is not None and undefined is not None:
        if family.is_vector:
            undefined = undefined[..., 0]
        # The family's distribution needs a valid signal even where it has no value.
        x = pt.switch(undefined, float(np.median(centre)), x)
    return family.variable(x, undefined, anchors)
