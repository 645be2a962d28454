"""Compare effective draws per second with the peers, and write the table and the picture.

Each cell is stored under output/, so a filtered run updates its own cells and keeps the others.
The exit status is 1 if a cell of this run failed or if any posteriors disagree.
"""

import argparse
import json
import multiprocessing
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import machine, picture, results, table
from benchmarks.cases import CASES
from benchmarks.cell import main as run_cell
from benchmarks.diagnostics import summarise
from benchmarks.pages import FOLDER
from benchmarks.results import Cell
from benchmarks.samplers import SAMPLERS

PEER_SECONDS = 5.0
OUR_SECONDS = 2.0
# With empty caches, pymc-extras can take minutes to compile.
COMPILE_SECONDS = 600.0

# Cells fork from a process that has already imported these, which saves seconds on each.
_PRELOAD = [
    "benchmarks.picture",
    "benchmarks.samplers.ours",
    "benchmarks.samplers.paths",
    "pytensor.link.numba.dispatch",
]


def measure(case: str, sampler: str, seconds: float, python: str | None = None) -> Cell:
    """Run one cell in a new process, of another interpreter if given, and summarise its draws."""
    limit = COMPILE_SECONDS + 3 * seconds
    with TemporaryDirectory() as folder:
        file = Path(folder, "draws.npz")
        status = _run([case, sampler, str(seconds), str(file)], limit, python)
        if status != 0:
            reason = f"stopped after {limit:.0f} s" if status is None else "failed"
            return Cell(None, reason, machine.describe())
        with np.load(file) as stored:
            arrays = dict(stored)
    facts = json.loads(arrays.pop("facts").item())
    return Cell(summarise(arrays), machine=machine.describe(), **facts)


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
    add("--report-only", action="store_true", help="rebuild the page from the stored cells")
    add("--out", type=Path, default=FOLDER, help="the page's folder")
    arguments = parser.parse_args()
    if not arguments.scale > 0:
        parser.error("--scale must be positive")
    if arguments.extras_python:
        if (found := shutil.which(arguments.extras_python)) is None:
            parser.error(f"--extras-python: {arguments.extras_python} is not an interpreter")
        arguments.extras_python = str(Path(found).absolute())
    return arguments


def main() -> int:
    """Run the chosen cells, then report on all that are stored."""
    arguments = _arguments()
    machine.use_one_core()
    sound = True
    for case in [] if arguments.report_only else arguments.case or CASES:
        for sampler in arguments.sampler or SAMPLERS:
            python = arguments.extras_python if sampler == "extras" else None
            budget = PEER_SECONDS if SAMPLERS[sampler].peer else OUR_SECONDS
            seconds = arguments.scale * CASES[case].patience * budget
            cell = measure(case, sampler, seconds, python)
            results.save(case, sampler, cell)
            sound &= cell.summary is not None
            print(f"{case:<18}{sampler:<13}{table.rate(cell):>10} ESS/s", flush=True)

    stored = results.load()
    if not stored:
        sys.exit("No cells are stored yet. Run without --report-only first.")
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "ess.md").write_text(table.page(stored), encoding="utf-8")
    picture.draw(stored, arguments.out / "ess.png")
    for case, cells in stored.items():
        if not results.agree(cells):
            print(f"The posteriors of {case} disagree.", file=sys.stderr)
            sound = False
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
