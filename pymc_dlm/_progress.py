"""Progress bars, for the functions after the fit and for the workflows."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

# Work that ends sooner than this gets no delayed bar.
_QUIET_SECONDS = 1.0


def progress_bar(wanted: bool) -> Progress:
    """A bar that counts whole fits. It has no thread, which would make forking unsafe."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(*columns, auto_refresh=False, disable=not wanted)


@contextmanager
def delayed_progress(title: str, total: int, *, wanted: bool) -> Iterator[Callable[[int], None]]:
    """A bar that appears once the work proves long. Gives a function that takes the count done."""
    began = monotonic()
    bar: Progress | None = None
    with ExitStack() as stack:

        def report(done: int) -> None:
            nonlocal bar
            is_long = done < total and monotonic() - began > _QUIET_SECONDS
            if wanted and is_long and bar is None:
                bar = stack.enter_context(Progress(console=Console(stderr=True)))
                bar.add_task(title, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        yield report
