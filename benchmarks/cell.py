"""Run one sampler on one case with several seeds, in a process of its own.

Usage: ``python -m benchmarks.cell CASE SAMPLER SECONDS SEEDS FILE``.
With no seeds it only compiles.
"""

import logging
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from time import perf_counter

from benchmarks import machine, results
from benchmarks.cases import CASES
from benchmarks.diagnostics import summarise
from benchmarks.results import Cell, Trial
from benchmarks.samplers import SAMPLERS, SEED

_PACKAGES = {
    "arviz": "ArviZ",
    "pymc": "PyMC",
    "nutpie": "nutpie",
    "pymc_extras": "pymc-extras",
    "statsmodels": "statsmodels",
}


def measure(case_name: str, sampler_name: str, seconds: float, seeds: int) -> Cell:
    """Compile once, then run a chain of about `seconds` for each seed."""
    commit = machine.commit()
    case = CASES[case_name].build()
    entry = SAMPLERS[sampler_name]
    prepare = entry.load()
    began = perf_counter()
    sample = prepare(case)
    compile_seconds = perf_counter() - began

    trials: list[Trial] = []
    settings = ""
    for seed in range(SEED, SEED + seeds):
        run = sample(seconds, seed)
        settings = run.settings
        trials.append(
            Trial(
                summary=summarise(run.draws),
                seconds=run.seconds,
                free_seconds=run.tuning_seconds if entry.peer else 0.0,
                divergences=run.divergences,
            )
        )
        # Once most seeds have given only a bound, the median is a bound whatever the rest give.
        bounds = [trial for trial in trials if not trial.summary.trusted]
        if 2 * len(bounds) > seeds:
            break

    loaded = [name for name in _PACKAGES if name in sys.modules]
    return Cell(
        trials=trials,
        settings=settings,
        machine=machine.describe(),
        commit=commit,
        compile_seconds=compile_seconds,
        versions=[f"{_PACKAGES[name]} {version(name)}" for name in loaded],
    )


def main(case_name: str, sampler_name: str, seconds: str, seeds: str, file: str) -> None:
    """Measure a cell and save it."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    # A run that ends during tuning has no draws, which ArviZ takes for swapped axes.
    warnings.filterwarnings("ignore", "Found chain dimension|More chains")
    cell = measure(case_name, sampler_name, float(seconds), int(seeds))
    results.save(cell, Path(file))


if __name__ == "__main__":
    main(*sys.argv[1:])
