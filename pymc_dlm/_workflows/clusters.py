"""Waiting for results from a Dask cluster, but not once it has lost its workers for good."""

import logging
import queue
import threading
from collections.abc import Iterator
from time import monotonic
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")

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
