"""Timed fits, and how well they mixed."""

import logging
import signal
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple, TypeVar

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_dlm as dlm
from benchmarks.columns.models import Draws
from benchmarks.pages import figure

_TIMED_SWEEPS = 500

Result = TypeVar("Result")


class Effort(NamedTuple):
    """The length of our chains, and the most seconds that a peer gets."""

    draws: int
    tune: int
    peer_seconds: float


class Sampled(NamedTuple):
    """A fit, and the time from building its model."""

    model: pm.Model
    idata: xr.DataTree
    seconds: float

    @property
    def sweeps(self) -> str:
        """The sweeps behind a draw, in each chain. Of several steps, it is the most."""
        stats = self.idata.sample_stats["sweeps"].to_numpy()
        return ", ".join(str(chain.max()) for chain in stats)


def be_quiet() -> None:
    """Silence the log and the warnings, since the tables report on convergence."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    logging.getLogger("pymc_dlm").setLevel(logging.WARNING)
    warnings.simplefilter("ignore")


def sample(
    build: Callable[[], pm.Model],
    effort: Effort,
    *,
    step: Callable[[], object] = dlm.Auto,
    seed: int = 0,
) -> Sampled:
    """Build a model and sample two chains, with PyMC's checks of convergence."""
    began = perf_counter()
    with build() as model:
        idata = pm.sample(
            effort.draws,
            tune=effort.tune,
            step=step(),
            chains=2,
            cores=1,
            random_seed=seed,
            progressbar=False,
        )
    return Sampled(model=model, idata=idata, seconds=perf_counter() - began)


def warm_up(build: Callable[[], pm.Model], step: Callable[[], object] = dlm.Auto) -> None:
    """Load the kernels that a model needs."""
    sample(build, Effort(draws=10, tune=70, peer_seconds=0), step=step)


def single_sweeps(model: pm.Model, *, tune: int, draws: int) -> tuple[xr.DataTree, float]:
    """Return a chain of `Auto(sweeps=1)`, and the mean seconds of further sweeps."""
    step = dlm.Auto(sweeps=1, model=model)
    point = {}
    idata = pm.sample(
        draws,
        tune=tune,
        step=step,
        chains=1,
        model=model,
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda trace, draw: point.update(draw.point),
    )
    times = []
    for _ in range(_TIMED_SWEEPS):
        began = perf_counter()
        point, _ = step.step(point)
        times.append(perf_counter() - began)
    return idata, float(np.mean(times))


def _dataset(draws: Draws) -> xr.Dataset:
    return xr.Dataset(
        {
            name: (("chain", "draw", f"{name} entry"), x.reshape(*x.shape[:2], -1))
            for name, x in draws.items()
        }
    )


def least_ess(draws: Draws) -> dict[str, float]:
    """Return each quantity's smallest bulk or tail ESS, which is 0 if an entry never moved."""
    data = _dataset(draws)
    bulk = az.ess(data, method="bulk")
    tail = az.ess(data, method="tail", prob=(0.05, 0.95))
    least = {}
    for name, x in draws.items():
        # ArviZ gives a constant chain the full ESS.
        has_moved = np.all(np.ptp(x, axis=1) > 0)
        least[name] = float(np.minimum(bulk[name], tail[name]).min()) if has_moved else 0.0
    return least


def rhat_cell(draws: Draws) -> str:
    """Return the largest R-hat."""
    rhat = az.rhat(_dataset(draws))
    return f"{np.max([rhat[name].to_numpy().max() for name in draws]):.3f}"


def ess_cell(draws: Draws) -> str:
    """Return the smallest ESS, and the quantity that has it."""
    name, ess = min(least_ess(draws).items(), key=lambda item: item[1])
    return f"{ess:,.0f} ({name})"


class PeerTime(NamedTuple):
    """The seconds of a point estimate. If it was stopped, they are a lower bound."""

    seconds: float
    was_stopped: bool = False
    has_converged: bool = True

    def cells(self, our_seconds: float) -> list[str]:
        """Return the time, and ours as a multiple of it."""
        seconds, ratio = figure(self.seconds), figure(our_seconds / self.seconds)
        if self.was_stopped:
            return [f"> {seconds}", f"< {ratio}"]
        return [seconds if self.has_converged else f"{seconds} †", ratio]


class _OutOfTime(BaseException):
    """Not an `Exception`, which a peer might catch."""


def timed_peer(fit: Callable[[], Result], limit: float) -> tuple[PeerTime, Result | None]:
    """Time a fit by statsmodels, and stop it at the limit. Its own warnings say if it converged."""

    def stop(*_: object) -> None:
        raise _OutOfTime

    signal.signal(signal.SIGALRM, stop)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = perf_counter()
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            result = fit()
        except _OutOfTime:
            return PeerTime(seconds=limit, was_stopped=True), None
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        seconds = perf_counter() - began
    has_converged = all(x.category.__name__ != "ConvergenceWarning" for x in caught)
    return PeerTime(seconds=seconds, has_converged=has_converged), result
