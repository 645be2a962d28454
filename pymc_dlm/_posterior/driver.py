"""Running compiled tasks for every draw and series of a fit."""

import math
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from .._graph.nodes import Tensor
from .._kernels.posterior.loop import Loop, run_draws
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tape import evaluate
from .._kernels.runtime.tasks import Task, table
from .._model.series import Arrays, by_position
from .._model.workspaces import Workspace
from .._progress import delayed_progress
from .fit import Fit
from .footprints import Footprint, require

# One compiled call handles about this many numbers, so that it can be interrupted and shown.
_CHUNK = 500_000
_OVERFLOW = "the values overflow, or V or W is not a covariance at some time"


def reserve(fit: Fit, footprint: Footprint, takes_draws: bool = True) -> Array:
    """Room for a result, (chain, draw, series, size), if the work on it fits in memory."""
    require(fit, footprint, takes_draws=takes_draws)
    return np.empty((fit.draws.chains, fit.draws.count, math.prod(fit.batch), footprint.result))


def run(
    fit: Fit,
    title: str,
    spaces: Sequence[Workspace],
    make_tasks: Callable[..., list[Task]],
    outbox: Array,
    results: Array,
    *,
    extra: Arrays | None = None,
    inbox: Array | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> None:
    """Fill `results` with what the tasks leave in `outbox`.

    `make_tasks` gets a series' workspace, or None if `spaces` is empty, and its part of `extra`,
    as views that follow the current draw.
    `inbox`, of shape (times, p), receives the last times of the fit's own path.
    """
    tape, draws, rng = fit.trace.tape, fit.draws, np.random.default_rng(random_seed)
    memory, arrays = fit.memory, by_position(extra or {}, fit.batch)
    outputs = [{name: memory.place(x) for name, x in own.items()} for own in arrays.values()]
    memory.allocate()
    registers, positions = memory.registers, list(arrays)
    tasks = [make_tasks(space, memory.views(own)) for space, own in zip_longest(spaces, outputs)]
    loop = Loop(
        registers,
        fit.trace.places(),
        tape.code(),
        np.stack([table(own) for own in tasks]),
        np.empty(0) if inbox is None else inbox.reshape(-1),
        outbox.reshape(-1),
    )
    work = len(positions) * (fit.T * (fit.p + fit.m) + outbox.size) + len(registers)
    chunk = max(_CHUNK // work, 1)
    if inbox is not None:
        # The fit's own path is copied for each call, which must stay small beside the result.
        chunk = min(chunk, max(results.size // (100 * len(positions) * inbox.size), 1))
    with delayed_progress(title, draws.chains * draws.count, wanted=progressbar) as report:
        for chain in range(draws.chains):
            for start in range(0, draws.count, chunk):
                stop = min(start + chunk, draws.count)
                rows = draws.rows(start, stop)
                given = np.empty((len(rows), len(positions), len(loop.inbox)))
                if inbox is not None and fit.path is not None:
                    given[:] = fit.path[chain][rows, ..., -len(inbox) :, :].reshape(given.shape)
                points = fit.trace.points(chain, rows)
                failed = run_draws(rng, loop, points, given, results[chain, start:stop])
                tape.callbacks.raise_pending()
                if failed >= 0:
                    row, series = divmod(failed, len(positions))
                    position = positions[series]
                    reason = spaces and spaces[series].series.explain_failure(registers)
                    raise ValueError(
                        f"{title} failed for {fit.name}{list(position) if position else ''} at "
                        f"chain {chain}, draw {rows[row]}: {reason or _OVERFLOW}."
                    )
                report(chain * draws.count + stop)


def values_over_draws(fit: Fit, tensor: Tensor) -> Array:
    """A traced vector at every draw, (chains × draws, size)."""
    trace, draws = fit.trace, fit.draws
    places, rows = trace.tape.registers_of(tensor), draws.rows(0, draws.count)
    registers, inputs, code, found = trace.tape.run(), trace.places(), trace.tape.code(), []
    for chain in range(draws.chains):
        for point in trace.points(chain, rows):
            registers[inputs] = point
            evaluate(code, registers)
            found.append(registers[places])
    trace.tape.callbacks.raise_pending()
    return np.array(found)
