"""How time and memory grow with the length of a series and with the number of series."""

import logging
import multiprocessing
import resource
from collections.abc import Callable, Iterator
from time import perf_counter

import numpy as np
import pymc as pm

import pymc_dlm as dlm
from benchmarks import machine
from benchmarks.pages import publish


def _walks(*shape: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(size=shape).cumsum(-1) + rng.normal(size=shape)


def level(T: int) -> None:
    V, W = pm.InverseGamma("V", 5, 4), pm.InverseGamma("W", 5, 4)
    dlm.LocalLevel("y", V, W, observed=_walks(T))


def seasons(T: int, period: int = 12) -> None:
    sd = pm.HalfNormal("sd", np.array([1, 1, 0.01, 0.1]))
    parts = dlm.Trend(sd[1] ** 2, sd[2] ** 2) + dlm.Seasonal(period, sd[3] ** 2)
    dlm.Structural("y", parts, sd[0] ** 2, observed=_walks(T))


def weekly(T: int) -> None:
    seasons(T, 53)


def hierarchy(n: int) -> None:
    scale = pm.Gamma("scale", 2, 0.5)
    V, W = pm.InverseGamma("V", 5, 4), pm.InverseGamma("W", 5, scale, shape=n)
    dlm.LocalLevel("y", V, W, observed=_walks(n, 200))


def _fit(build: Callable[[int], None], size: int, step: type, draws: int) -> None:
    with pm.Model():
        build(size)
        options = {"progressbar": False, "compute_convergence_checks": False}
        pm.sample(draws, tune=draws, chains=1, step=step(), random_seed=0, **options)


def measure(build: Callable[[int], None], size: int, step: type, draws: int) -> tuple[float, float]:
    """Return the seconds and the megabytes that a fit adds to a warm process."""
    machine.use_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    _fit(build, size if build is hierarchy else 120, step, 1 if build is hierarchy else 45)
    before, began = _resident(), perf_counter()
    _fit(build, size, step, draws)
    seconds = perf_counter() - began
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 - before


def _resident() -> float:
    """Reset the peak to the present size, and return that. This needs Linux."""
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() / 2**20


def rows() -> Iterator[list[str]]:
    """Measure each case at a tenth of its size and in full."""
    table = [
        ("local level, T", level, 1_000_000, 100),
        ("13 states, T", seasons, 100_000, 10),
        ("54 states (52 seasonal), T", weekly, 2_000, 10),
        ("local levels of length 200 under a hierarchical prior, series", hierarchy, 2_000, 200),
    ]
    for name, build, size, draws in table:
        for step in (dlm.Auto, dlm.DistErrorGIS):
            if build is hierarchy and step is not dlm.Auto:
                continue
            with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
                small, large = (
                    pool.apply(measure, (build, n, step, draws)) for n in (size // 10, size)
                )
            yield [
                f"{name} = {size:,}",
                f"`{step.__name__}`",
                str(draws),
                f"{small[0]:.2f} → {large[0]:.1f}",
                f"{large[0] / small[0]:.1f}",
                f"{small[1]:.0f} → {large[1]:.0f}",
            ]


def main() -> None:
    """Run the cases and write their page."""
    method = """A whole fit of one chain, with as much tuning as draws, in a fresh warm process on
    one core: first at a tenth of the size, then in full. Memory is the peak above the process's
    size before the fit."""
    columns = ["model", "step", "draws", "seconds", "time ratio", "MB"]
    publish("scaling", "Long, wide and many", (method, columns, rows()))


if __name__ == "__main__":
    main()
