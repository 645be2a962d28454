"""Compare DistErrorGIS with Gibbs on statsmodels' simulation smoother, for the local level.

The exit status is 1 if their posteriors disagree.
"""

import argparse
import logging
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import machine, results, table
from benchmarks.cases import local_level
from benchmarks.diagnostics import MAX_DISAGREEMENT, MAX_RHAT, MIN_ESS, summarise
from benchmarks.results import Cell, Cells
from benchmarks.samplers import ours, smoother
from pymc_dlm import DistErrorGIS

T = 1000
RATIOS = (0.01, 1, 100)
CHAINS = 2
TUNE = 1000
TARGET = 15

_COLUMNS = ["W/V", "sampler", "settings", "ESS", "run (s)", "ESS/s", "ratio", "gap"]

_PAGE = """\
# DistErrorGIS against a Gibbs sampler on statsmodels

Written by `python -m benchmarks.gibbs`, on one core of: {machine}.
Versions: {versions}.

The model is a local level with T = {T:,} and V = 1. Each variance has the prior IG(5, 4 × truth),
and θ_0 ~ N(0, 1e7). Each sampler runs {chains} chains of {draws:,} draws, started at the truth. The
time is that of a warm call, tuning included, and ESS is the smaller bulk ESS of V and W. The target
is a ratio of {target}.

{table}

A run with an ESS under {min_ess} or a split R-hat over {max_rhat} is too short to trust. It shows
"<" and the rate that an ESS of {min_ess}, or its own if larger, would have given. The gap is the
largest difference between the two samplers' posterior means and standard deviations, in Monte Carlo
standard errors. Over {max_gap} is a disagreement.
"""


def compare(ratio: float, draws: int) -> Cells:
    """Run both samplers on one simulated series."""
    case = local_level(T, ratio)
    model = ours.build(case)
    ours.sample(model, DistErrorGIS, chains=1, draws=10, tune=10)
    runs = {
        "statsmodels Gibbs": smoother.fastest(case).sample(chains=CHAINS, draws=draws, tune=TUNE),
        "DistErrorGIS": ours.sample(model, DistErrorGIS, chains=CHAINS, draws=draws, tune=TUNE),
    }
    return {
        name: Cell(summarise(run.draws), run.settings, machine.describe(), run.seconds)
        for name, run in runs.items()
    }


def _rows(ratio: float, cells: Cells) -> list[list[str]]:
    peer, step = cells.values()
    lead = f"**{'' if peer.trusted else '> '}{table.figure(step.rate / peer.rate)}×**"
    rows = [
        [name, cell.settings, f"{cell.summary.ess:,.0f}", f"{cell.seconds:.2f}", table.rate(cell)]
        for name, cell in cells.items()
        if cell.summary
    ]
    gap = table.gap(max(results.gaps(cells).values(), default=None))
    return [
        [str(ratio), *rows[0], "", ""],
        ["", *rows[1], lead if step.trusted else "unknown", gap],
    ]


def main() -> int:
    """Run the comparison and write its page."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gibbs", description=__doc__)
    add = parser.add_argument
    add("--draws", type=int, default=10_000, help="the draws in each chain")
    add("--out", type=Path, default=machine.ROOT / "docs" / "results", help="the page's folder")
    arguments = parser.parse_args()
    machine.use_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)

    compared = {ratio: compare(ratio, arguments.draws) for ratio in RATIOS}
    rows = [row for ratio, cells in compared.items() for row in _rows(ratio, cells)]
    page = _PAGE.format(
        machine=machine.describe(),
        versions=f"PyMC {version('pymc')}, statsmodels {version('statsmodels')}",
        T=T,
        chains=CHAINS,
        draws=arguments.draws,
        target=TARGET,
        table=table.markdown(_COLUMNS, rows),
        min_ess=MIN_ESS,
        max_rhat=MAX_RHAT,
        max_gap=MAX_DISAGREEMENT,
    )
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "gibbs.md").write_text(page, encoding="utf-8")
    print(page)
    return 0 if all(map(results.agree, compared.values())) else 1


if __name__ == "__main__":
    sys.exit(main())
