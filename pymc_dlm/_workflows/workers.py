"""Running one function on many jobs, on local processes or on Dask, and surviving their deaths.

Both yield (key, result), where the result is the reason, as text, for a job that was lost.
"""

import gc
import multiprocessing
import sys
from collections import Counter, deque
from collections.abc import Callable, Generator, Hashable, Mapping
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

import cloudpickle

DIED = "the worker process died while fitting it"
Jobs = Mapping[Hashable, tuple[Any, ...]]
Results = Generator[tuple[Any, Any], None, None]


def reason_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _serve(pipe: Any, parent: Any, pickled: bytes) -> None:
    # Without its copy of the parent's end, a worker notices when the parent goes.
    parent.close()
    with suppress(EOFError, KeyboardInterrupt, BrokenPipeError):
        function = cloudpickle.loads(pickled)
        # Collections would otherwise walk, and so copy, all that the worker has inherited.
        gc.freeze()
        pipe.send(None)
        while True:
            pipe.send(function(*pipe.recv()))


def _await_start(pipe: Any) -> None:
    try:
        pipe.recv()
    except (EOFError, OSError):
        raise RuntimeError(
            "A worker process ended before it could start; its own error is above. Outside Linux, "
            "workers import the script again, so put the call under `if __name__ == '__main__':`."
        ) from None


def on_processes(function: Callable[..., Any], jobs: Jobs, cores: int) -> Results:
    """Each worker holds one job at a time, so a death is charged to that job alone.

    The standard pools cannot do this: one death fails everything that is pending.
    """
    if multiprocessing.current_process().daemon:
        # It may have no children, and is itself a worker of some other pool.
        yield from ((key, function(*job)) for key, job in jobs.items())
        return
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pickled, waiting = cloudpickle.dumps(function), deque(jobs)
    deaths: Counter[Hashable] = Counter()
    processes: dict[Any, Any] = {}
    busy: dict[Any, Hashable] = {}

    def start() -> Any:
        pipe, far = context.Pipe()
        process = context.Process(target=_serve, args=(far, pipe, pickled))
        process.start()
        processes[pipe] = process
        far.close()
        return pipe

    def stop(pipe: Any) -> None:
        process = processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()

    try:
        while waiting or busy:
            for pipe in [
                start() for _ in range(min(cores, len(waiting) + len(busy)) - len(processes))
            ]:
                _await_start(pipe)
            for pipe in [pipe for pipe in processes if pipe not in busy][: len(waiting)]:
                key = waiting.popleft()
                try:
                    job = cloudpickle.dumps(jobs[key])
                except Exception as error:
                    yield key, reason_of(error)
                    continue
                busy[pipe] = key
                with suppress(OSError):
                    pipe.send_bytes(job)
            ready: list[Any] = wait(list(busy)) if busy else []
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

    def run(keys: list[Hashable]) -> Results:
        for key in keys:
            try:
                pending[client.submit(_call, shared, *jobs[key], pure=False)] = key
            except Exception as error:
                yield key, reason_of(error)
        for future in as_completed(list(pending), loop=client.loop):
            yield pending.pop(future), _outcome(future)
            future.release()

    try:
        suspects = []
        for key, result in run(list(jobs)):
            if result is DIED:
                suspects.append(key)
            else:
                yield key, result
        for key in suspects:
            yield from run([key])
    finally:
        with suppress(Exception):
            client.cancel([*pending, shared])
