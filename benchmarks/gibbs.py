"""Compare DistErrorGIS with Gibbs on statsmodels' simulation smoother, for the local level.

The exit status is 1 if their posteriors disagree.
"""

import argparse
import logging
import sys
from functools import partial
from pathlib import Path

from benchmarks import machine, results, table
from benchmarks.cases import local_level
from benchmarks.diagnostics import summarise
from benchmarks.pages import FOLDER, Row, publish
from benchmarks.results import Cell, Cells, Trial
from benchmarks.samplers import ours, smoother
from pymc_dlm import DistErrorGIS

T = 1000
RATIOS = (0.01, 1, 100)
CHAINS = 2
TUNE = 1000
ROUNDS = 3

_COLUMNS = ["W/V", "sampler", "settings", "ESS", "run (s)", "ESS/s", "ratio", "gap"]


def compare(ratio: float, draws: int) -> Cells:
    """Run both samplers on one simulated series."""
    case = local_level(T, ratio)
    model = ours.build(case)
    ours.sample(model, DistErrorGIS, chains=1, draws=10, tune=10)
    samplers = {
        "statsmodels Gibbs": smoother.fastest(case).sample,
        "DistErrorGIS": partial(ours.sample, model, DistErrorGIS),
    }
    rounds = [
        {name: sample(chains=CHAINS, draws=draws, tune=TUNE) for name, sample in samplers.items()}
        for _ in range(ROUNDS)
    ]
    cells = {}
    for name in samplers:
        run = min((runs[name] for runs in rounds), key=lambda run: run.seconds)
        cells[name] = Cell([Trial(summarise(run.draws), run.seconds)], run.settings)
    return cells


def _describe(name: str, cell: Cell) -> Row:
    trial = cell.median
    ess = f"{trial.summary.least_ess:,.0f}"
    return [name, cell.settings, ess, f"{trial.seconds:.2f}", table.rate(cell)]


def _rows(ratio: float, cells: Cells) -> list[Row]:
    (peer_name, peer), (step_name, step) = cells.items()
    lead = "unknown"
    if step.trusted:
        lead = table.ratio(step.rate / peer.rate, is_measured=peer.trusted)
    gap = table.gap(max(results.gaps(cells).values(), default=None))
    return [
        [str(ratio), *_describe(peer_name, peer), "", ""],
        ["", *_describe(step_name, step), lead, gap],
    ]


def main() -> int:
    """Run the comparison and write its page."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gibbs", description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000, help="the draws in each chain")
    parser.add_argument("--out", type=Path, default=FOLDER, help="the page's folder")
    arguments = parser.parse_args()
    machine.use_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)

    compared = {ratio: compare(ratio, arguments.draws) for ratio in RATIOS}
    rows = [row for ratio, cells in compared.items() for row in _rows(ratio, cells)]
    method = f"""The model is a local level with T = {T:,} and V = 1. Each variance has the prior
    IG(5, 4 × truth), and θ_0 ~ N(0, 1e7). Each sampler runs {CHAINS} chains of {arguments.draws:,}
    draws on one core, started at the truth. The time is the least of {ROUNDS} warm calls, tuning
    included, and ESS is the smallest bulk or tail ESS of V and W. Bounds
    and gaps are as in [the main benchmark](ess.md#how-it-is-measured)."""
    title = "DistErrorGIS against a Gibbs sampler on statsmodels"
    publish("gibbs", title, (method, _COLUMNS, rows), folder=arguments.out)
    return 0 if all(map(results.agree, compared.values())) else 1


if __name__ == "__main__":
    sys.exit(main())
