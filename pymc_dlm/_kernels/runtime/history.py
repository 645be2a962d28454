"""Loops over many draws that stay in compiled code, and a ring of recent values for tuning."""

from typing import NamedTuple

import numpy as np

from .jit import Array, Indices, driver
from .tape import evaluate
from .tasks import Program, run_table


@driver
def store_draws(program: Program, sweeps: int, registers: Array, trace: Array) -> int:
    """Fill each row of `trace` with the first registers after a draw. Returns as `run` does."""
    sweep, rng = program.sweep, program.rng
    for row in range(len(trace)):
        for _ in range(sweeps):
            failed = run_table(sweep, rng)
            if failed:
                return failed
        for i in range(trace.shape[1]):
            trace[row, i] = registers[i]
    return 0


@driver
def evaluate_rows(
    code: Indices, registers: Array, rows: Array, places: Indices, out: Array
) -> None:
    """Run the code with each row in the first registers, and read the results at `places`."""
    for n in range(len(rows)):
        for i in range(rows.shape[1]):
            registers[i] = rows[n, i]
        evaluate(code, registers)
        for i in range(len(places)):
            out[n, i] = registers[places[i]]


class History(NamedTuple):
    """A ring of some registers' values. It stores while `switch[0]` is positive."""

    registers: Array
    places: Indices  # the registers to store
    rows: Array  # (capacity, places)
    written: Array  # (1,) the number of rows stored so far, overwritten ones included
    switch: Array


def add_to_history(history: History, rng: np.random.Generator) -> float:
    """Task: store a row."""
    if history.switch[0] > 0:
        row = int(history.written[0]) % len(history.rows)
        for j in range(len(history.places)):
            history.rows[row, j] = history.registers[history.places[j]]
        history.written[0] += 1
    return 0.0
