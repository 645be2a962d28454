"""Turning a DLM's inputs into those of a family's signal."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._graph.tracer import Examples, is_fixed
from .._kernels.kalman.system import ANCHORED
from .._kernels.runtime.jit import Array
from .observations.emission import Emission
from .observations.recorded import NO_ANCHOR, first_observed
from .observations.signal import SignalObservation
from .variable import Inputs


def _missing(value: Any) -> Any:
    """Where an argument has NaN. It follows data that can change."""
    if isinstance(value, Variable) and is_fixed(value):
        return pt.isnan(value)
    return np.isnan(Examples()(value))


def _unused(inputs: Inputs) -> Any | None:
    """Where the signal is not defined, for data (..., T, m); None if it is everywhere."""
    parts = [_missing(inputs.F).any(-1), _missing(inputs.A)]
    if (inputs.start == ANCHORED).any():
        is_seen = (~_missing(inputs.data)).any(-1, keepdims=True)
        parts.append((is_seen.astype("int64").cumsum(-2) < 1) & is_seen.any(-2, keepdims=True))
    parts = [x for x in parts if isinstance(x, Variable) or x.any()]
    return pt.as_tensor_variable(sum(x.astype("int64") for x in parts)) > 0 if parts else None


def as_signal(inputs: Inputs, centre: Array) -> Inputs:
    """The inputs of the signal, which starts at `centre`, from those that hold its data."""
    data, unused = inputs.data, _unused(inputs)
    if isinstance(data, Variable):
        # The number of series may change. Data are never infinite, but their values must be read:
        # Numba takes masked data only through `unmask`, which a mere shape would skip.
        start = pt.switch(pt.isinf(data), np.nan, np.median(centre))
    else:
        start = np.zeros_like(data) + centre
    start = start if unused is None else pt.switch(unused, np.nan, start)
    return inputs._replace(data=start, observation=SignalObservation(start))


def observations_of(x: Any, emission: Emission, inputs: Inputs, centre: Array | None) -> Any:
    """The observations given the signal x. `inputs` hold their data, if `centre` is not None."""
    is_anchored = (inputs.start == ANCHORED).any()
    first = first_observed(inputs.data) if is_anchored else NO_ANCHOR
    unused = None if centre is None else _unused(inputs)
    if centre is not None and unused is not None:
        unused = unused[..., 0] if emission.is_vector else unused
        x = pt.switch(unused, float(np.median(centre)), x)
    return emission.recorded(x, unused, first)
