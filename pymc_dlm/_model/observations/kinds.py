"""The table of observations, and which one a distribution's arguments ask for."""

from typing import Any

from .censored import Censored, Limited
from .gaussian import Observation
from .signal import Signal

# A random variable stores its observation's place in this list.
OBSERVATIONS: list[type[Observation]] = [Observation, Limited, Censored, Signal]


def read_observation(
    limits: tuple[Any, Any], V: Any, data: Any, shape: tuple[int, ...], is_flat: bool
) -> Observation:
    """`limits` is (lower, upper), and `shape` is (..., T, m)."""
    if all(x is None for x in limits):
        return Observation()
    return Limited.read(limits, V, data, shape, is_flat)
