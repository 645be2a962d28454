"""The stored outcome of each case and sampler, and what follows from them together."""

import json
from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import NamedTuple

from benchmarks.cases import CASES
from benchmarks.diagnostics import MAX_DISAGREEMENT, Summary, disagreement
from benchmarks.machine import ROOT
from benchmarks.samplers import SAMPLERS

FOLDER = ROOT / "output" / "ess"


@dataclass(frozen=True)
class Cell:
    """One sampler's outcome on one case. A failure has no summary, and `settings` says why."""

    summary: Summary | None
    settings: str
    machine: str
    seconds: float = 0.0
    compile_seconds: float = 0.0
    divergences: int = 0
    versions: list[str] = field(default_factory=list)

    @property
    def trusted(self) -> bool:
        """Whether `rate` is a measurement."""
        return self.summary is not None and self.summary.trusted

    @property
    def rate(self) -> float:
        """The smallest ESS per second, or an upper bound on it, which is infinite for a failure."""
        return self.summary.rate(self.seconds) if self.summary else float("inf")


Cells = dict[str, Cell]  # those of one case, by sampler


def save(case: str, sampler: str, cell: Cell) -> None:
    """Store a cell, in place of any earlier one."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / f"{case}_{sampler}.json").write_text(json.dumps(asdict(cell)))


def load() -> dict[str, Cells]:
    """Return every stored cell, by case and sampler."""
    results: dict[str, Cells] = {}
    for case in CASES:
        for sampler in SAMPLERS:
            if (file := FOLDER / f"{case}_{sampler}.json").exists():
                stored = json.loads(file.read_text())
                summary = stored.pop("summary")
                cell = Cell(Summary(*summary) if summary else None, **stored)
                results.setdefault(case, {})[sampler] = cell
    return results


def gaps(cells: Cells) -> dict[str, float]:
    """Return each trusted sampler's largest disagreement with another, in standard errors."""
    # NUTS that diverges this often misses part of the posterior, and is no check on the others.
    trusted = {
        name: cell.summary
        for name, cell in cells.items()
        if cell.summary and cell.trusted and cell.divergences <= 0.01 * cell.summary.draws
    }
    largest: dict[str, float] = {}
    for first, second in combinations(trusted, 2):
        gap = disagreement(trusted[first], trusted[second])
        for name in (first, second):
            largest[name] = max(gap, largest.get(name, 0.0))
    return largest


def agree(cells: Cells) -> bool:
    """Return whether all trusted posteriors are equal within Monte Carlo error."""
    return all(gap <= MAX_DISAGREEMENT for gap in gaps(cells).values())


class Lead(NamedTuple):
    """How many times as fast as the fastest peer `Auto` is, and which peers have no result.

    If that peer has only a bound on its rate, the ratio is a lower bound and is not `measured`.
    """

    ratio: float
    measured: bool
    absent: list[str]


def lead(cells: Cells) -> Lead | None:
    """Compare `Auto` with the peers, if both have results."""
    peers = [name for name, entry in SAMPLERS.items() if entry.peer]
    present = {name: cells[name] for name in peers if name in cells and cells[name].summary}
    if not (present and "auto" in cells and cells["auto"].trusted):
        return None
    best = max(present.values(), key=lambda cell: cell.rate)
    absent = [name for name in peers if name not in present]
    return Lead(cells["auto"].rate / best.rate, best.trusted, absent)
