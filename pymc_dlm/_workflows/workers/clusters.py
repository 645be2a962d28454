"""Waiting for results from a Dask cluster, but not once it has lost its workers for good."""

import logging
import queue
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

import cloudpickle

from .jobs import DIED, Jobs, Results, reason_of

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")

NO_WORKERS = "the Dask cluster has no workers left"

# A worker that dies is usually restarted within a few seconds.
_PATIENCE_SECONDS = 30.0
_POLL_SECONDS = 1.0

_log = logging.getLogger("pymc.dlm")


def _patience() -> float:
    import dask

    chosen = dask.config.get("distributed.scheduler.no-workers-timeout", None)
    return _PATIENCE_SECONDS if chosen is None else dask.utils.parse_timedelta(chosen)


def _workers_are_due(client: "Client") -> bool:
    """Whether the cluster scales on demand, or still waits for its first workers."""
    cluster = client.cluster
    adaptive = getattr(cluster, "_adaptive", None)
    if adaptive is not None and adaptive.periodic_callback is not None:
        return True
    if any(event.get("action") == "remove-worker" for _, event in client.get_events("all")):
        return False
    return bool(getattr(cluster, "plan", True))


class Watch:
    """Notices that a cluster has no workers and will get none. Dask itself would wait for ever."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self.is_abandoned = False
        self._last_seen = monotonic()
        self._has_warned = False

    def _look(self) -> None:
        try:
            if self.client.nthreads():
                self._last_seen = monotonic()
            elif monotonic() - self._last_seen > _patience():
                self.is_abandoned = not _workers_are_due(self.client)
                if not (self.is_abandoned or self._has_warned):
                    _log.warning("The Dask cluster has no workers yet. Waiting for them.")
                    self._has_warned = True
        except (OSError, RuntimeError):
            # The scheduler has gone as well, or the client is closed.
            self.is_abandoned = True

    def follow(self, items: Iterator[Item]) -> Iterator[Item]:
        """The items, until the cluster is abandoned. A thread waits for them, as that may block."""
        arrived: queue.SimpleQueue[Item | BaseException] = queue.SimpleQueue()

        def collect() -> None:
            try:
                while True:
                    arrived.put(next(items))
            except BaseException as end:
                arrived.put(end)

        threading.Thread(target=collect, daemon=True).start()
        while not self.is_abandoned:
            try:
                item = arrived.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                self._look()
                continue
            if isinstance(item, StopIteration):
                return
            if isinstance(item, BaseException):
                raise item
            self._last_seen = monotonic()
            yield item


def _call(function: Callable[..., Any], *job: Any) -> Any:
    return function(*job)


def _outcome(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        error = future.exception()
        if error is None:
            return future.result()
    except Exception as failure:
        error = failure
    return DIED if isinstance(error, KilledWorker) else reason_of(error)


def on_dask(function: Callable[..., Any], jobs: Jobs, client: Any) -> Results:
    """Dask blames every job that was on a dead worker, so those it gives up on are run alone."""
    from distributed import as_completed

    # As a task, the function travels once, and Dask can restore it if its holder dies.
    shared = client.submit(cloudpickle.loads, cloudpickle.dumps(function), pure=False)
    pending: dict[Any, Hashable] = {}
    watch = Watch(client)

    def run(keys: list[Hashable]) -> Results:
        for key in keys:
            try:
                pending[client.submit(_call, shared, *jobs[key], pure=False)] = key
            except Exception as error:
                yield key, reason_of(error)
        completed = as_completed(list(pending), loop=client.loop)
        for future, result in watch.follow((x, _outcome(x)) for x in completed):
            yield pending.pop(future), result
            future.release()
        if pending:
            with suppress(Exception):
                client.cancel(list(pending))
            yield from ((key, NO_WORKERS) for key in pending.values())
            pending.clear()

    try:
        suspects = []
        for key, result in run(list(jobs)):
            if result is DIED:
                suspects.append(key)
            else:
                yield key, result
        for key in suspects:
            if watch.is_abandoned:
                yield key, DIED
            else:
                yield from run([key])
    finally:
        with suppress(Exception):
            client.cancel([*pending, shared])
