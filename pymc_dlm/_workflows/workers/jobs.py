"""What local processes and Dask clusters share: their jobs, and the form of their results."""

from collections.abc import Generator, Hashable, Mapping
from typing import TypeAlias, TypeVar

Result = TypeVar("Result")
# The arguments of each call, by the job's key.
Jobs: TypeAlias = Mapping[Hashable, tuple[object, ...]]
# Pairs of a key and its result, as they arrive. For a lost job the result is the reason, as text.
Results: TypeAlias = Generator[tuple[Hashable, Result | str], None, None]

DIED = "the worker process died while fitting it"


def reason_of(error: BaseException) -> str:
    """An error as text, which can travel between processes even if the error cannot."""
    return f"{type(error).__name__}: {error}"
