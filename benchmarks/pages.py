"""Timing a call, and writing a page of results."""

from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from textwrap import fill
from time import perf_counter
from typing import Any

from benchmarks import machine, table

FOLDER = machine.ROOT / "docs" / "results"


def fastest(function: Callable[[], Any], repeats: int = 15) -> float:
    """Return the least of several warm timings, in seconds."""
    function()
    times = []
    for _ in range(repeats):
        began = perf_counter()
        function()
        times.append(perf_counter() - began)
    return min(times)


def publish(
    name: str,
    title: str,
    *sections: tuple[str, list[str], Iterable[list[str]]],
    folder: Path = FOLDER,
    script: str = "",
) -> None:
    """Write <name>.md from sections of (method, columns, rows)."""
    versions = ", ".join(f"{x} {version(x)}" for x in ("pymc", "numba", "statsmodels"))
    where = f"{machine.describe()}, with {versions}"
    source = f"Written by `python -m benchmarks.{script or name}`, on: {where}."
    parts = [f"# {title}", fill(source, 100)]
    for method, columns, rows in sections:
        parts += [fill(" ".join(method.split()), 100), table.markdown(columns, rows)]
    page = "\n\n".join(parts) + "\n"
    path = folder / f"{name}.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
    print(page)
