"""Running one function on many jobs, on local processes or on Dask, and surviving their deaths.

Both yield (key, result), where the result is `DIED` for a job that keeps killing its worker.
"""

import gc
import multiprocessing
import sys
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

import cloudpickle

DIED = "the worker process died while fitting it"
Jobs = Mapping[Hashable, tuple[Any, ...]]


def _serve(pipe: Any, parent: Any, pickled: bytes) -> None:
    # Without its copy of the parent's end, a worker notices when the parent goes.
    parent.close()
    function = cloudpickle.loads(pickled)
    # Collections would otherwise walk, and so copy, all that the worker has inherited.
    gc.freeze()
    with suppress(EOFError, KeyboardInterrupt, BrokenPipeError):
        while True:
            pipe.send(function(*pipe.recv()))


def on_processes(function: Callable[..., Any], jobs: Jobs, cores: int) -> Iterator[tuple[Any, Any]]:
    """Each worker holds one job at a time, so a death is charged to that job alone.

    The standard pools cannot do this: one death fails everything that is pending.
    """
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pickled, waiting = cloudpickle.dumps(function), deque(jobs)
    deaths: Counter[Hashable] = Counter()
    processes: dict[Any, Any] = {}
    busy: dict[Any, Hashable] = {}

    def stop(pipe: Any) -> None:
        process = processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()

    try:
        while waiting or busy:
            while waiting and len(busy) < cores:
                pipe: Any = next((pipe for pipe in processes if pipe not in busy), None)
                if pipe is None:
                    pipe, far = context.Pipe()
                    processes[pipe] = context.Process(target=_serve, args=(far, pipe, pickled))
                    processes[pipe].start()
                    far.close()
                busy[pipe] = waiting.popleft()
                with suppress(OSError):
                    pipe.send(jobs[busy[pipe]])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                key = busy.pop(pipe)
                try:
                    result = pipe.recv()
                except (EOFError, OSError):
                    stop(pipe)
                    deaths[key] += 1
                    if deaths[key] == 1:
                        # Something else may have killed the worker, so the job gets another try.
                        waiting.append(key)
                        continue
                    result = DIED
                yield key, result
    finally:
        for pipe in list(processes):
            stop(pipe)


def on_dask(function: Callable[..., Any], jobs: Jobs, client: Any) -> Iterator[tuple[Any, Any]]:
    """Dask blames every job that was on a dead worker, so those it gives up on are run alone."""
    from distributed import KilledWorker, as_completed

    futures = {client.submit(function, *job, pure=False): key for key, job in jobs.items()}
    suspects = []
    for future in as_completed(list(futures)):
        key = futures.pop(future)
        try:
            yield key, future.result()
        except KilledWorker:
            suspects.append(key)
        future.release()
    for key in suspects:
        try:
            yield key, client.submit(function, *jobs[key], pure=False).result()
        except KilledWorker:
            yield key, DIED
