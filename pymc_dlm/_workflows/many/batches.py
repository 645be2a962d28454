"""Doing one job for each of many series, so that a failure costs no other its result."""

import hashlib
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import pandas as pd
import pytensor

from ..._limits import usable_cores
from ..._log import log
from ..._progress import progress_bar
from ..._steps.tracing.audit import audit_once
from ..._types import RandomSeed
from ..fitting.logs import hold_back_logs
from ..inputs import check_counts, draw_entropy
from ..workers.clusters import on_dask
from ..workers.jobs import Result, Results, reason_of
from ..workers.processes import on_processes

if TYPE_CHECKING:
    from distributed import Client

_Input = TypeVar("_Input")

# PyTensor's settings are global, so the threads of a Dask worker take turns.
_SETTINGS_LOCK = threading.Lock()
# The progress bar is redrawn at most this many times.
_MAX_REDRAWS = 1000


@dataclass(frozen=True)
class _Success(Generic[Result]):
    """One series' result, and the warnings that were logged on the way."""

    result: Result
    notices: list[str]


def _attempt(
    job: Callable[[_Input, np.random.Generator], Result],
    audited: set[Hashable],
    y: _Input,
    seed: np.random.SeedSequence,
) -> _Success[Result] | str:
    """Run the job on one series, in a worker. A failure gives its reason.

    `audited` holds the kinds of model that this worker has already checked against PyMC.
    """
    # PyTensor would note the call stack of each variable, which no reason in `.failed` shows.
    with (
        _SETTINGS_LOCK,
        hold_back_logs() as notices,
        pytensor.config.change_flags(traceback__limit=0),
    ):
        try:
            with audit_once(audited):
                return _Success(result=job(y, np.random.default_rng(seed)), notices=notices)
        except (Exception, SystemExit) as error:
            return reason_of(error)


def _check_names(data: Mapping[Hashable, object]) -> None:
    """Refuse names that are the same as text, from which each series' seed is made."""
    names = pd.Index([str(name) for name in data])
    if names.empty:
        raise ValueError("data holds no series.")
    if names.has_duplicates:
        raise ValueError(f"data has two series named {names[names.duplicated()][0]!r}.")


def _seed_of(entropy: list[int], name: Hashable) -> np.random.SeedSequence:
    """A series' seed, which depends neither on its place nor on the other series."""
    digest = hashlib.sha256(str(name).encode()).digest()
    return np.random.SeedSequence(entropy, spawn_key=(int.from_bytes(digest[:16]),))


def _collect(work: Results[Result], total: int, title: str | None) -> dict[Hashable, Result | str]:
    """Wait for all the jobs, with a progress bar if there is a title."""
    outcomes: dict[Hashable, Result | str] = {}
    redraw_every = 1 + total // _MAX_REDRAWS
    with closing(work), progress_bar(wanted=title is not None) as progress:
        bar = progress.add_task(title or "", total=total)
        for name, outcome in work:
            outcomes[name] = outcome
            progress.update(bar, advance=1, refresh=len(outcomes) % redraw_every == 0)
    return outcomes


def _log_troubles(failed: dict[Hashable, str], notices: Counter[str], total: int) -> None:
    if failed:
        name, reason = next(iter(failed.items()))
        log.warning("%d of %d series failed; see .failed. %s: %s", len(failed), total, name, reason)
    for notice, count in notices.items():
        log.warning("In %d series: %s", count, notice)


def for_each_series(
    job: Callable[[_Input, np.random.Generator], Result],
    data: Mapping[Hashable, _Input],
    *,
    random_seed: RandomSeed,
    cores: int | None,
    client: "Client | None",
    title: str | None,
) -> tuple[dict[Hashable, Result], dict[Hashable, str]]:
    """Call `job(series, rng)` for each series, on the Dask `client` or else on local processes.

    Returns the results and the reasons for failure, each by name and in the data's order. No
    `title` means no progress bar.
    """
    if cores is None:
        cores = usable_cores()
    check_counts(cores=cores)
    entropy = draw_entropy(random_seed)
    _check_names(data)
    jobs = {name: (y, _seed_of(entropy, name)) for name, y in data.items()}
    attempt = partial(_attempt, job, set())
    work = on_processes(attempt, jobs, cores) if client is None else on_dask(attempt, jobs, client)
    outcomes = _collect(work, len(jobs), title)

    results = {}
    failed = {}
    notices: Counter[str] = Counter()
    for name in jobs:
        outcome = outcomes[name]
        if isinstance(outcome, str):
            failed[name] = outcome
        else:
            results[name] = outcome.result
            notices.update(outcome.notices)
    _log_troubles(failed, notices, len(jobs))
    return results, failed
