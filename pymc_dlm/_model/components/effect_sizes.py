"""How large an effect may be on a DLM's own scale, for the default prior of holidays."""

from typing import NamedTuple

import numpy as np

from ..._kernels.runtime.jit import Array
from ..observations.emission import as_family
from ..observations.families import FromFunction
from ..observations.kinds import Recording


class EffectSizes(NamedTuple):
    """Standard deviations, for each series."""

    seen: Array


def effect_sizes(y: Array, recording: Recording) -> EffectSizes | None:
    """For data (..., T), after any Box–Cox transform. None if their signal's scale is unknown."""
    family = None if recording.family is None else as_family(recording.family)
    if isinstance(family, FromFunction):
        return None
    if family is not None and not family._is_identity:
        return EffectSizes(np.array(2.0))
    span = np.fmax.reduce(y, -1) - np.fmin.reduce(y, -1)
    return EffectSizes(np.where(span > 0, span, np.fmax(np.fmax.reduce(np.abs(y), -1), 1.0)))
