"""Running compiled tasks for every draw and series of a fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product, zip_longest

import numpy as np

from .._graph.nodes import Tensor, values_at
from .._kernels.posterior.loop import Loop, run_draws
from .._kernels.posterior.selection import KeptEntries, keep_entries
from .._kernels.runtime.jit import Array, Indices
from .._kernels.runtime.tape import evaluate
from .._kernels.runtime.tasks import Task, bind, table
from .._model.series import Arrays, Position, by_position
from .._model.workspaces import Workspace
from .._progress import delayed_progress
from .._types import RandomSeed
from .fit import Fit

# One compiled call handles about this many numbers, so that it can be interrupted and shown.
_CHUNK = 500_000
# A path that the fit holds is copied for each call. The result is this many times that copy.
_RESULT_PER_PATH_COPY = 100
# Rounding moves a repeated unit root, as that of a trend, by less than this.
UNIT_ROOT = 1.001
_OVERFLOW = "the values overflow, or V or W is not a covariance at some time"


@dataclass(frozen=True, eq=False, kw_only=True)
class Computation:
    """What to do for each draw and each series."""

    title: str  # the public function's name, for the progress bar and for errors
    # One for each series, or none if the tasks need no filter.
    workspaces: Sequence[Workspace]
    # Takes a series' workspace or None, and its part of `arrays` as views that follow the draw.
    make_tasks: Callable[..., list[Task]]
    # Where the tasks leave their result.
    outbox: Array
    # Traced arrays, with their batch axes, that the tasks read.
    arrays: Arrays = field(default_factory=dict)
    # Where the tasks want the last times of a path that the fit holds, (times, p).
    inbox: Array | None = None


def keeping(computation: Computation, kept: Sequence[int]) -> Computation:
    """The computation with only some entries of each row of its outbox, which is (T, n)."""
    source = computation.outbox
    if list(kept) == list(range(source.shape[1])):
        return computation
    out = np.empty((len(source), len(kept)))
    fields = KeptEntries(source=source, kept=np.array(kept, np.int64), out=out)

    def make_tasks(workspace: Workspace | None, arrays: Arrays) -> list[Task]:
        return [*computation.make_tasks(workspace, arrays), bind(keep_entries, fields)]

    return replace(computation, make_tasks=make_tasks, outbox=out)


def _bind_tasks(fit: Fit, computation: Computation) -> list[list[Task]]:
    """Allocate the fit's memory, and bind each series' tasks to it."""
    memory = fit.memory
    placed = [
        {name: memory.place(x) for name, x in arrays.items()}
        for arrays in by_position(computation.arrays, fit.batch).values()
    ]
    memory.allocate()
    return [
        computation.make_tasks(workspace, memory.views(outputs))
        for workspace, outputs in zip_longest(computation.workspaces, placed)
    ]


def _loop(fit: Fit, computation: Computation, tasks: list[list[Task]]) -> Loop:
    """The arguments of the compiled loop. They hold only the addresses of the tasks."""
    inbox = computation.inbox
    return Loop(
        registers=fit.memory.registers,
        places=fit.trace.places(),
        code=fit.trace.tape.code(),
        tasks=np.stack([table(of_series) for of_series in tasks]),
        inbox=np.empty(0) if inbox is None else inbox.reshape(-1),
        outbox=computation.outbox.reshape(-1),
    )


def _draws_per_call(fit: Fit, loop: Loop, results: Array) -> int:
    series = math.prod(fit.batch)
    numbers_per_draw = series * (fit.T * (fit.p + fit.m) + loop.outbox.size) + len(loop.registers)
    count = _CHUNK // numbers_per_draw
    if loop.inbox.size:
        count = min(count, results.size // (_RESULT_PER_PATH_COPY * series * loop.inbox.size))
    return max(count, 1)


def _stored_paths(fit: Fit, inbox: Array | None, chain: int, rows: Indices) -> Array:
    """What goes into the inbox at some draws, (rows, series, its size)."""
    paths = np.empty((len(rows), math.prod(fit.batch), 0 if inbox is None else inbox.size))
    if inbox is not None and fit.path is not None:
        paths[:] = fit.path[chain][rows, ..., -len(inbox) :, :].reshape(paths.shape)
    return paths


def _why_overflow(fit: Fit, computation: Computation, position: Position) -> str:
    """The reason for a failure that the filter does not explain."""
    G = by_position(computation.arrays, fit.batch)[position].get("G")
    if G is None or len(G) > 1:
        return _OVERFLOW
    roots = np.linalg.eigvals(np.nan_to_num(values_at(G[0], fit.memory.registers)))
    largest = np.abs(roots).max()
    if largest <= UNIT_ROOT:
        return _OVERFLOW
    return f"G is explosive, with a root of {largest:.4g}, so that {_OVERFLOW}"


def _failure(fit: Fit, computation: Computation, chain: int, draw: int, series: int) -> ValueError:
    """The error for a task that has just failed, while the registers still hold its draw."""
    position = list(np.ndindex(fit.batch))[series]
    name = f"{fit.name}{list(position)}" if position else fit.name
    reason = None
    if computation.workspaces:
        reason = computation.workspaces[series].series.explain_failure(fit.memory.registers)
    return ValueError(
        f"{computation.title} failed for {name} at chain {chain}, draw {draw}: "
        f"{reason or _why_overflow(fit, computation, position)}."
    )


def run(
    fit: Fit,
    computation: Computation,
    results: Array,
    *,
    progressbar: bool,
    random_seed: RandomSeed = None,
) -> None:
    """Fill `results`, (chain, draw, series, size), with what the tasks leave in their outbox."""
    draws = fit.draws
    rng = np.random.default_rng(random_seed)
    # This reference keeps the tasks' arrays alive while the loop runs.
    tasks = _bind_tasks(fit, computation)
    loop = _loop(fit, computation, tasks)
    chunk = _draws_per_call(fit, loop, results)
    total = draws.chains * draws.count
    with delayed_progress(computation.title, total, wanted=progressbar) as report:
        for chain in range(draws.chains):
            for start in range(0, draws.count, chunk):
                stop = min(start + chunk, draws.count)
                rows = draws.rows(start, stop)
                paths = _stored_paths(fit, computation.inbox, chain, rows)
                points = fit.trace.points(chain, rows)
                failed_at = run_draws(rng, loop, points, paths, results[chain, start:stop])
                fit.trace.tape.callbacks.raise_pending()
                if failed_at >= 0:
                    row, series = divmod(failed_at, math.prod(fit.batch))
                    raise _failure(fit, computation, chain, rows[row], series)
                report(chain * draws.count + stop)


def chunks_over_draws(
    fit: Fit, tensors: Sequence[Tensor], work: int = 0, rows: Indices | None = None
) -> Iterator[tuple[slice, list[Array]]]:
    """Traced tensors at a few draws at a time, with those draws' place among all chains' draws.

    The caller handles `work` more numbers for each draw. `rows` replaces the fit's chosen draws.
    """
    tape = fit.trace.tape
    outputs = [tape.registers_of(tensor) for tensor in tensors]
    inputs = fit.trace.places()
    registers = tape.run()
    code = tape.code()
    if rows is None:
        rows = fit.draws.all_rows()
    chunk = max(_CHUNK // (1 + work + len(inputs) + sum(x.size for x in outputs)), 1)
    for chain, start in product(range(fit.draws.chains), range(0, len(rows), chunk)):
        points = fit.trace.points(chain, rows[start : start + chunk])
        values = [np.empty((len(points), *places.shape)) for places in outputs]
        for n, point in enumerate(points):
            registers[inputs] = point
            evaluate(code, registers)
            for of_tensor, places in zip(values, outputs, strict=True):
                of_tensor[n] = registers[places]
        tape.callbacks.raise_pending()
        first = chain * len(rows) + start
        yield slice(first, first + len(points)), values


def values_over_draws(fit: Fit, tensor: Tensor, rows: Indices | None = None) -> Array:
    """A traced tensor at the chosen draws, or at `rows` of each chain: (chains × draws, ...)."""
    chunks = chunks_over_draws(fit, [tensor], rows=rows)
    return np.concatenate([values for _, (values,) in chunks])
