"""Run one sampler on one case, in a process of its own.

Usage: ``python -m benchmarks.cell CASE SAMPLER SECONDS FILE``. The draws go to FILE, so that the
caller judges every sampler with the same version of ArviZ.
"""

import json
import logging
import sys
import warnings
from importlib.metadata import version
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.cases import CASES
from benchmarks.samplers import SAMPLERS

_PACKAGES = {
    "pymc": "PyMC",
    "nutpie": "nutpie",
    "pymc_extras": "pymc-extras",
    "statsmodels": "statsmodels",
}


def main(case_name: str, sampler_name: str, seconds: str, file: str) -> None:
    """Compile, sample and save."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    # A run that ends during tuning has no draws, which ArviZ takes for swapped axes.
    warnings.filterwarnings("ignore", "Found chain dimension|More chains")
    case, prepare = CASES[case_name].build(), SAMPLERS[sampler_name].load()
    began = perf_counter()
    sample = prepare(case)
    compile_seconds = perf_counter() - began
    run = sample(float(seconds))
    facts = {
        "compile_seconds": compile_seconds,
        "seconds": run.seconds,
        "settings": run.settings,
        "divergences": run.divergences,
        "versions": [
            f"{title} {version(name)}" for name, title in _PACKAGES.items() if name in sys.modules
        ],
    }
    arrays: dict[str, Any] = {"facts": json.dumps(facts), **run.draws}
    np.savez(file, **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
