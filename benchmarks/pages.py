"""Timing a call, and writing a page of results."""

import re
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from textwrap import fill
from time import perf_counter

from benchmarks import machine

FOLDER = machine.ROOT / "docs" / "results"
REFUSED = machine.ROOT / "output" / "refused"

Row = list[str]
Table = tuple[str, Row, Iterable[Row]]  # the method, the columns and the rows


def fastest(function: Callable[[], object], repeats: int = 15) -> float:
    """Return the least of several warm timings, in seconds."""
    function()
    times = []
    for _ in range(repeats):
        began = perf_counter()
        function()
        times.append(perf_counter() - began)
    return min(times)


def figure(value: float) -> str:
    """Round to the two digits that a timing deserves."""
    return f"{float(f'{value:.2g}'):,.10g}"


def paragraph(text: str) -> str:
    """Wrap a text at 100 columns."""
    return fill(" ".join(text.split()), 100, break_on_hyphens=False)


def markdown(columns: Row, rows: Iterable[Row]) -> str:
    """Lay out a table."""
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def count_tables(page: str) -> int:
    """Return the number of tables in a page of Markdown."""
    return len(re.findall(r"^\| ?---", page, re.MULTILINE))


def publish(
    name: str,
    title: str,
    *sections: str | Table,
    folder: Path = FOLDER,
    script: str = "",
    commit: str = "",
    may_drop_tables: bool = False,
) -> None:
    """Write <name>.md from paragraphs and tables, under a stamp that says where it came from.

    Parameters
    ----------
    script : str
        The module and its arguments, if they are not just `name`.
    commit : str
        Where stored figures were measured, as from `machine.commit`. The default is the checkout.
    may_drop_tables : bool
        As for `write`.
    """
    versions = ", ".join(f"{x} {version(x)}" for x in ("pymc", "numba", "statsmodels"))
    stamp = f"""Written by `python -m benchmarks.{script or name}` at {commit or machine.commit()},
    on: {machine.describe()}, with {versions}."""
    blocks = [f"# {title}", paragraph(stamp)]
    for section in sections:
        if isinstance(section, str):
            blocks.append(paragraph(section))
        else:
            method, columns, rows = section
            blocks += [paragraph(method), markdown(columns, rows)]
    page = "\n\n".join(blocks) + "\n"
    print(page)
    write(folder / f"{name}.md", page, may_drop_tables=may_drop_tables)


def write(path: Path, page: str, *, may_drop_tables: bool = False) -> None:
    """Save a page, but not over one with more tables unless `may_drop_tables` allows it.

    A refused page is kept in `REFUSED`, since it may have taken long to measure.
    """
    before = count_tables(path.read_text(encoding="utf-8")) if path.exists() else 0
    after = count_tables(page)
    if after < before and not may_drop_tables:
        REFUSED.mkdir(parents=True, exist_ok=True)
        (REFUSED / path.name).write_text(page, encoding="utf-8")
        raise SystemExit(
            f"{path} has {before} tables and this run made {after}, so the page was left alone. "
            f"To drop the others, copy {REFUSED / path.name} over it."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
