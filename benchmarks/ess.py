"""Compare effective draws per second with the peers, and write the table and the picture.

A cell is one sampler on one case. Each is stored when it ends, so a run can be split by `--case`
and `--sampler`. The page is written once every cell is stored. The exit status is 1 if a cell of
this run failed or if any posteriors disagree.
"""

import argparse
import multiprocessing
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import machine, pages, picture, results, table
from benchmarks.cases import CASES
from benchmarks.cell import main as run_cell
from benchmarks.results import Cell
from benchmarks.samplers import SAMPLERS

# The seconds of one chain, before a case's patience multiplies them, and the number of chains.
PEER_SECONDS = 3.0
PEER_SEEDS = 3
# pymc-extras makes few draws a second, and short runs understate its rate.
EXTRAS_SECONDS = 10.0
OUR_SECONDS = 1.0
OUR_SEEDS = 5
# With empty caches, pymc-extras can take minutes to compile.
COMPILE_SECONDS = 1800.0

# Cells fork from a process that has already imported these, which saves seconds on each.
_PRELOAD = [
    "benchmarks.picture",
    "benchmarks.samplers.ours",
    "benchmarks.samplers.paths",
    "pytensor.link.numba.dispatch",
]


def measure(case: str, sampler: str, seconds: float, seeds: int, python: str | None) -> Cell:
    """Run one cell in a new process, of another interpreter if one is given."""
    limit = COMPILE_SECONDS + 3 * seconds * seeds
    with TemporaryDirectory() as folder:
        file = Path(folder, "cell.json")
        status = _run([case, sampler, str(seconds), str(seeds), str(file)], limit, python)
        if status == 0:
            return results.read(file)
    reason = f"stopped after {limit:.0f} s" if status is None else "failed"
    return Cell(trials=[], settings=reason, machine=machine.describe(), commit=machine.commit())


def _run(arguments: list[str], limit: float, python: str | None) -> int | None:
    """Return the cell's exit status, or None if it ran out of time."""
    if python:
        command = [python, "-m", "benchmarks.cell", *arguments]
        try:
            return subprocess.run(command, cwd=machine.ROOT, timeout=limit).returncode
        except subprocess.TimeoutExpired:
            return None
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOAD)
    process = context.Process(target=run_cell, args=arguments)
    process.start()
    try:
        process.join(limit)
        return process.exitcode
    finally:
        process.kill()


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ess", description=__doc__)
    add = parser.add_argument
    add("--case", nargs="+", action="extend", choices=CASES, help="run only these cases")
    add("--sampler", nargs="+", action="extend", choices=SAMPLERS, help="run only these samplers")
    add("--extras-python", metavar="PATH", help="an interpreter with pymc-extras and nutpie")
    add("--scale", type=float, default=1.0, help="multiply every time budget by this")
    add("--warm", action="store_true", help="only compile, to fill the disk caches")
    add("--report-only", action="store_true", help="rebuild the page from the stored cells")
    add("--partial", action="store_true", help="write the page even if cells are missing")
    add("--store", type=Path, default=results.FOLDER, help="the cells' folder")
    add("--out", type=Path, default=pages.FOLDER, help="the page's folder")
    arguments = parser.parse_args()
    if not arguments.scale > 0:
        parser.error("--scale must be positive")
    if arguments.extras_python:
        python = shutil.which(arguments.extras_python)
        if python is None:
            parser.error(f"--extras-python: {arguments.extras_python} is not an interpreter")
        arguments.extras_python = str(Path(python).absolute())
    return arguments


def _chosen(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """Return the case and the sampler of each cell to run."""
    return list(product(arguments.case or CASES, arguments.sampler or SAMPLERS))


def _python(sampler: str, arguments: argparse.Namespace) -> str | None:
    return arguments.extras_python if sampler == "extras" else None


def warm(arguments: argparse.Namespace) -> bool:
    """Compile the chosen cells and store nothing. Return whether all of them compiled."""
    is_sound = True
    for case, sampler in _chosen(arguments):
        cell = measure(case, sampler, seconds=0, seeds=0, python=_python(sampler, arguments))
        if cell.compile_seconds:
            outcome = f"compiled in {cell.compile_seconds:.0f} s"
        else:
            outcome = cell.settings
            is_sound = False
        print(f"{case:<18}{sampler:<13}{outcome}", flush=True)
    return is_sound


def run(arguments: argparse.Namespace) -> bool:
    """Measure and store the chosen cells. Return whether all of them gave a result."""
    machine.use_one_core()
    is_sound = True
    for case, sampler in _chosen(arguments):
        is_peer = SAMPLERS[sampler].peer
        budget = PEER_SECONDS if is_peer else OUR_SECONDS
        if sampler == "extras":
            budget = EXTRAS_SECONDS
        seeds = PEER_SEEDS if is_peer else OUR_SEEDS
        seconds = arguments.scale * CASES[case].patience * budget
        cell = measure(case, sampler, seconds, seeds, _python(sampler, arguments))
        results.save(cell, results.file_of(arguments.store, case, sampler))
        if not cell.trials:
            is_sound = False
        print(f"{case:<18}{sampler:<13}{table.rate(cell):>10} ESS/s", flush=True)
    return is_sound


def report(arguments: argparse.Namespace) -> bool:
    """Write the page from the stored cells. Return whether their posteriors agree."""
    stored = results.load(arguments.store)
    if not stored:
        sys.exit("No cells are stored yet. Run without --report-only first.")
    missing = len(CASES) * len(SAMPLERS) - sum(map(len, stored.values()))
    if missing and not arguments.partial:
        print(f"The page is not written, since {missing} cells are missing. See --partial.")
    else:
        pages.write(arguments.out / "ess.md", table.page(stored))
        picture.draw(stored, arguments.out / "ess.png")
    disagreeing = [case for case, cells in stored.items() if not results.agree(cells)]
    if disagreeing:
        print(f"The posteriors disagree on {', '.join(disagreeing)}.", file=sys.stderr)
    return not disagreeing


def main() -> int:
    """Run the chosen cells, then report on all that are stored."""
    arguments = _arguments()
    if arguments.warm:
        return 0 if warm(arguments) else 1
    has_run = arguments.report_only or run(arguments)
    agree = report(arguments)
    return 0 if has_run and agree else 1


if __name__ == "__main__":
    sys.exit(main())
