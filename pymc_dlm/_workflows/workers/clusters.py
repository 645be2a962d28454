"""Running one function on many jobs on a Dask cluster, even one that loses its workers."""

import queue
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import closing, suppress
from time import monotonic
from typing import TYPE_CHECKING, TypeVar

import cloudpickle

from ..._log import log
from .jobs import DIED, Jobs, Result, Results, reason_of

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")

NO_WORKERS = "the Dask cluster has no workers left"

# A worker that dies is usually restarted within a few seconds.
_PATIENCE_SECONDS = 30.0
_POLL_SECONDS = 1.0


def _patience() -> float:
    """The seconds to wait for a cluster without workers, which Dask's settings may choose."""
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
    # A cluster's plan holds the workers that it has asked for.
    return bool(getattr(cluster, "plan", True))


class _ClusterWatch:
    """Notices that a cluster has no workers and will get none. Dask itself would wait for ever."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self.is_abandoned = False
        self._last_seen = monotonic()
        self._has_warned = False

    def _look(self) -> None:
        """Ask the scheduler whether it has workers."""
        try:
            if self.client.nthreads():
                self._last_seen = monotonic()
            elif monotonic() - self._last_seen > _patience():
                self.is_abandoned = not _workers_are_due(self.client)
                if not (self.is_abandoned or self._has_warned):
                    log.warning("The Dask cluster has no workers yet. Waiting for them.")
                    self._has_warned = True
        except (OSError, RuntimeError):
            # The scheduler has gone as well, or the client is closed.
            self.is_abandoned = True

    def follow(self, items: Iterator[Item]) -> Iterator[Item]:
        """Yield the items until the cluster is abandoned. A thread waits for each of them."""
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


def _call(function: Callable[..., Result], *arguments: object) -> Result:
    return function(*arguments)


def _result_or_reason(future: "Future") -> object:
    from distributed import KilledWorker

    try:
        error = future.exception()
        if error is None:
            return future.result()
    except Exception as failure:
        error = failure
    return DIED if isinstance(error, KilledWorker) else reason_of(error)


class _Submitter:
    """Submits calls of one function to a cluster, and collects their results."""

    def __init__(self, function: Callable[..., object], client: "Client") -> None:
        self.client = client
        # As a task, the function travels once, and Dask can restore it if its holder dies.
        self.function = client.submit(cloudpickle.loads, cloudpickle.dumps(function), pure=False)
        self.pending: dict[Future, Hashable] = {}
        self.watch = _ClusterWatch(client)

    def run(self, jobs: Jobs) -> Results:
        from distributed import as_completed

        for key, arguments in jobs.items():
            try:
                future = self.client.submit(_call, self.function, *arguments, pure=False)
            except Exception as error:
                yield key, reason_of(error)
            else:
                self.pending[future] = key

        completed = as_completed(list(self.pending), loop=self.client.loop)
        outcomes = ((future, _result_or_reason(future)) for future in completed)
        for future, result in self.watch.follow(outcomes):
            yield self.pending.pop(future), result
            future.release()

        # Jobs are left only if the cluster has been abandoned.
        if self.pending:
            self._cancel(list(self.pending))
            for key in self.pending.values():
                yield key, NO_WORKERS
            self.pending.clear()

    def _cancel(self, futures: list["Future"]) -> None:
        # The scheduler may have gone.
        with suppress(Exception):
            self.client.cancel(futures)

    def close(self) -> None:
        self._cancel([*self.pending, self.function])


def on_dask(function: Callable[..., Result], jobs: Jobs, client: "Client") -> Results[Result]:
    """Run the jobs on a cluster.

    Dask blames every job that was on a dead worker, so each that it gives up on is run again alone.
    """
    with closing(_Submitter(function, client)) as submitter:
        suspects = []
        for key, result in submitter.run(jobs):
            if result is DIED:
                suspects.append(key)
            else:
                yield key, result
        for key in suspects:
            if submitter.watch.is_abandoned:
                yield key, DIED
            else:
                yield from submitter.run({key: jobs[key]})
