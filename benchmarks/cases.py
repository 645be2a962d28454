"""The data and priors that every sampler is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.priors import Array, HalfNormal, InverseGamma, InverseWishart, Prior
from pymc_dlm import datasets


@dataclass(frozen=True)
class Case:
    """Random walks plus noise or, given a period, a trend and dummy seasons plus noise.

    Attributes
    ----------
    y : ndarray, shape (T, m)
    priors : dict
        The observation noise's first, then those of the state noise, in the order of the states.
    m0, C0 : ndarray, shape (p,)
        The means and variances of the independent states at time 0.
    period : int
        Zero for random walks. Otherwise the states are the level, the slope and the seasons,
        latest first, and only the first three receive noise.
    """

    y: Array
    priors: dict[str, Prior]
    m0: Array
    C0: Array
    period: int = 0

    @property
    def start(self) -> dict[str, Any]:
        """The parameters at which every chain starts."""
        return {name: prior.start for name, prior in self.priors.items()}

    def matrices(self) -> tuple[Array, Array, Array]:
        """Return F, G, and the matrix that carries the noise into the states."""
        p = len(self.m0)
        if not self.period:
            return np.eye(p), np.eye(p), np.eye(p)
        F, G = np.zeros((1, p)), np.eye(p, k=-1)
        F[0, [0, 2]] = 1
        G[:3] = 0
        G[0, :2] = G[1, 1] = 1
        G[2, 2:] = -1
        return F, G, np.eye(p, 3)


def local_level(T: int, ratio: float) -> Case:
    """Simulate a local level with V = 1 and W = ratio, under priors whose means are the truth."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, np.sqrt(ratio), (T, 1)).cumsum(axis=0) + rng.normal(size=(T, 1))
    priors: dict[str, Prior] = {
        "V": InverseGamma(5, 4.0, start=1.0),
        "W": InverseGamma(5, 4.0 * ratio, start=float(ratio)),
    }
    return Case(y, priors, np.zeros(1), np.full(1, 1e7))


def quarterly(T: int = 100) -> Case:
    """Simulate a trend and four seasons."""
    rng = np.random.default_rng(0)
    sds = np.array([1.0, 0.5, 0.1, 0.3])
    case = _structural(np.empty((T, 1)), period=4, level=0.0, sds=sds)
    F, G, R = case.matrices()
    state = np.array([0.0, 0.2, 3.0, -1.0, -4.0])
    for t in range(T):
        state = G @ state + R @ rng.normal(0, sds[1:])
        case.y[t] = F @ state + rng.normal(0, sds[0])
    return case


def co2() -> Case:
    """Fit a trend and twelve seasons to the monthly Mauna Loa series, with its gaps."""
    y = datasets.co2().to_numpy()[:, None]
    return _structural(y, period=12, level=315.0, sds=np.array([0.2, 0.2, 0.005, 0.01]))


def three_series(T: int = 200) -> Case:
    """Simulate three random walks plus noise, under priors whose means are the true V and W."""
    rng = np.random.default_rng(0)
    V = np.array([[1.0, 0.3, -0.2], [0.3, 1.0, 0.1], [-0.2, 0.1, 1.0]])
    W = np.array([[0.5, 0.3, 0.1], [0.3, 0.5, 0.2], [0.1, 0.2, 0.5]])
    v, w = (rng.normal(size=(T, 3)) @ np.linalg.cholesky(cov).T for cov in (V, W))
    priors: dict[str, Prior] = {
        "V": InverseWishart(8, 4 * V, start=V),
        "W": InverseWishart(8, 4 * W, start=W),
    }
    return Case(w.cumsum(axis=0) + v, priors, np.zeros(3), np.full(3, 100.0))


def _structural(y: Array, period: int, level: float, sds: Array) -> Case:
    names = ["sd_noise", "sd_level", "sd_slope", "sd_season"]
    priors: dict[str, Prior] = {
        name: HalfNormal(2 * sd, start=sd) for name, sd in zip(names, sds.tolist(), strict=True)
    }
    m0, C0 = np.r_[level, np.zeros(period)], np.r_[100.0, 1.0, np.full(period - 1, 25.0)]
    return Case(y, priors, m0, C0, period)


class Entry(NamedTuple):
    """A case as the pages list it."""

    title: str
    build: Callable[[], Case]
    patience: int = 1  # multiplies the time budgets, where the peers need longer to show a rate


CASES = {
    "level-100": Entry("local level, T = 100, W/V = 1", partial(local_level, 100, 1)),
    **{
        f"level-{T}-{ratio}": Entry(
            f"local level, T = {T:,}, W/V = {ratio}", partial(local_level, T, ratio)
        )
        for T, ratio in ((1000, 0.01), (1000, 1), (1000, 100), (10_000, 1))
    },
    "quarterly": Entry("trend and 4 seasons, T = 100", quarterly, 3),
    "co2": Entry("trend and 12 seasons, CO2", co2, 5),
    "three-series": Entry("3 series, full V and W, T = 200", three_series),
}
