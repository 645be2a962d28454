"""The samplers under comparison.

Each is a function that takes a case, compiles whatever it needs, and returns a `Sampler`. They are
imported on demand, because no one environment has to hold them all.
"""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from benchmarks.cases import Case
from benchmarks.priors import Array

SEED = 1
MAX_DRAWS = 200_000


class Run(NamedTuple):
    """One timed run. Each parameter's draws have shape (chain, draw, ...) and exclude tuning."""

    draws: dict[str, Array]
    seconds: float
    settings: str
    divergences: int = 0
    tuning_seconds: float = 0.0  # the part of `seconds` spent on tuning, where it is known
    # Of NUTS, with its tuning.
    gradients: int = 0
    iterations: int = 0


Sampler = Callable[[float, int], Run]  # samples one chain for about these seconds, from this seed


class Entry(NamedTuple):
    """A sampler, and where in this package its function is."""

    title: str
    module: str
    function: str
    peer: bool

    def load(self) -> Callable[[Case], Sampler]:
        """Import the function."""
        return getattr(import_module(f"{__name__}.{self.module}"), self.function)


SAMPLERS = {
    "centred": Entry("nutpie, centred", "paths", "centred", peer=True),
    "non-centred": Entry("nutpie, non-centred", "paths", "non_centred", peer=True),
    "extras": Entry("pymc-extras and nutpie", "extras", "statespace", peer=True),
    "statsmodels": Entry("statsmodels Gibbs", "smoother", "gibbs", peer=True),
    "state": Entry("StateSampler", "ours", "state", peer=False),
    "dist-error": Entry("DistErrorGIS", "ours", "dist_error", peer=False),
    "auto": Entry("Auto", "ours", "auto", peer=False),
    "nutpie": Entry("nutpie on our logp", "ours", "nuts", peer=False),
}
