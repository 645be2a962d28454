"""Running compiled tasks for every draw and series of a fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress

from .._kernels.jit import Array
from .._kernels.summaries import Loop, run_draws
from .._kernels.system import System
from .._kernels.tasks import Task, table
from .._model.axes import MATRICES, batch_index
from .._model.checks import explain_draw
from .fit import Arrays, Fit
from .memory import check_room

# One compiled call handles about this many numbers, so that it can be interrupted and shown.
_CHUNK = 500_000
_QUIET_SECONDS = 1.0


def system_of(arrays: Arrays, start: Any) -> System:
    return System._make([*(arrays[name] for name in MATRICES), start])


def reserve(fit: Fit, size: int, takes_draws: bool = True) -> Array:
    """Room for `size` numbers for each chain, draw and series."""
    draws, series = fit.draws, math.prod(fit.batch)
    check_room(draws.chains, draws.count, series * size, takes_draws)
    return np.empty((draws.chains, draws.count, series, size))


def of_series(arrays: Arrays, position: tuple[int, ...]) -> Arrays:
    """Views of one series' arrays."""
    return {name: array[batch_index(name, array, position)] for name, array in arrays.items()}


@contextmanager
def _progress(title: str, total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function that takes the count so far. The bar appears once the work proves long."""
    began, bars = monotonic(), list[Progress]()
    with ExitStack() as stack:

        def report(done: int) -> None:
            if wanted and not bars and done < total and monotonic() - began > _QUIET_SECONDS:
                bars.append(stack.enter_context(Progress(console=Console(stderr=True))))
                bars[0].add_task(title, total=total)
            for bar in bars:
                bar.update(bar.task_ids[0], completed=done)

        yield report


def _reason(fit: Fit, arrays: Arrays) -> str:
    reason = None
    if "y" in arrays:
        system = system_of(arrays, fit.start[: arrays["G"].shape[-1]])
        reason = explain_draw(system, arrays["y"], fit.labels)
    return reason or "the values overflow, or V or W is not a covariance at some time"


def run(
    fit: Fit,
    title: str,
    groups: Sequence[Arrays],
    make_tasks: Callable[..., list[Task]],
    outbox: Array,
    results: Array,
    *,
    inbox: Array | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> None:
    """Fill `results` with what the tasks leave in `outbox`.

    `make_tasks` gets one series' arrays from each group, as views that follow the current draw.
    `inbox`, of shape (times, p), receives the last times of the fit's own path.
    """
    tape, draws, rng = fit.trace.tape, fit.draws, np.random.default_rng(random_seed)
    outputs = [{name: tape.output(x) for name, x in group.items()} for group in groups]
    registers = tape.run()
    views = [{name: x.view(registers) for name, x in group.items()} for group in outputs]
    positions = list(np.ndindex(fit.batch))
    tasks = [make_tasks(*(of_series(group, i) for group in views)) for i in positions]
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
    with _progress(title, draws.chains * draws.count, progressbar) as report:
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
                    raise ValueError(
                        f"{title} failed for {fit.name}{list(position) if position else ''} at "
                        f"chain {chain}, draw {rows[row]}: "
                        f"{_reason(fit, of_series(views[0], position))}."
                    )
                report(chain * draws.count + stop)
