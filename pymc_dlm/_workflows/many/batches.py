"""Doing one job for each of many series, so that a failure costs no other its result."""

import hashlib
import logging
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pytensor

from ..._limits import usable_cores
from ..._progress import progress_bar
from ..._steps.methods.base import log
from ..._steps.tracing.audit import audit_once
from ..fitting.sampling import check_counts
from ..inputs import named_series
from ..workers.clusters import on_dask
from ..workers.jobs import reason_of
from ..workers.processes import on_processes

Job = Callable[[Any, np.random.Generator], Any]
# PyTensor's settings are global, so the threads of a Dask worker take turns.
_TURN = threading.Lock()


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Silence PyMC's log, which would bury the progress bar, and collect our steps' warnings.

    The line that says that kernels are being compiled still shows, since it explains a long wait.
    """
    notices: list[str] = []
    pymc_log = logging.getLogger("pymc")
    levels = {logger: logger.level for logger in (pymc_log, log)}

    def hold(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            notices.append(record.getMessage())
            return False
        return record.getMessage().startswith("Compiling")

    log.setLevel(min(log.getEffectiveLevel(), logging.WARNING))
    pymc_log.setLevel(logging.ERROR)
    log.addFilter(hold)
    try:
        yield notices
    finally:
        log.removeFilter(hold)
        for logger, level in levels.items():
            logger.setLevel(level)


def _attempt(job: Job, audited: set[Any], y: Any, seed: Any) -> tuple[Any, list[str]] | str:
    """One series' result and the steps' warnings, or why it has none."""
    # PyTensor would note the call stack of each variable, which no reason in `.failed` shows.
    with _TURN, held_back() as notices, pytensor.config.change_flags(traceback__limit=0):
        try:
            with audit_once(audited):
                return job(y, np.random.default_rng(seed)), notices
        except (Exception, SystemExit) as error:
            return reason_of(error)


def _seed_of(entropy: Any, name: Hashable) -> np.random.SeedSequence:
    digest = hashlib.sha256(str(name).encode()).digest()
    return np.random.SeedSequence(entropy, spawn_key=(int.from_bytes(digest[:16]),))


def for_each_series(
    job: Job, data: Any, random_seed: Any, cores: int | None, client: Any, title: str | None
) -> tuple[dict[Hashable, Any], dict[Hashable, str]]:
    """The results and the reasons for failure, by name. No `title` means no progress bar."""
    cores = usable_cores() if cores is None else cores
    check_counts(cores=cores)
    entropy = np.random.default_rng(random_seed).integers(2**63, size=2).tolist()
    jobs = {name: (y, _seed_of(entropy, name)) for name, y in named_series(data).items()}
    attempt, results = partial(_attempt, job, set()), {}
    work = on_processes(attempt, jobs, cores) if client is None else on_dask(attempt, jobs, client)
    with closing(work), progress_bar(title is not None) as progress:
        bar = progress.add_task(title or "", total=len(jobs))
        for name, result in work:
            results[name] = result
            progress.update(bar, advance=1, refresh=len(results) % (1 + len(jobs) // 1000) == 0)

    failed = {name: results[name] for name in jobs if isinstance(results[name], str)}
    done = [name for name in jobs if name not in failed]
    if failed:
        name, reason = next(iter(failed.items()))
        log.warning(
            "%d of %d series failed; see .failed. %s: %s", len(failed), len(jobs), name, reason
        )
    for notice, count in Counter(x for name in done for x in results[name][1]).items():
        log.warning("In %d series: %s", count, notice)
    return {name: results[name][0] for name in done}, failed
