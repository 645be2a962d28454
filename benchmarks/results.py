"""The stored outcome of each case and sampler, and what follows from them together."""

import json
from dataclasses import asdict, dataclass, field
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from benchmarks.cases import CASES
from benchmarks.diagnostics import MAX_DISAGREEMENT, Summary, disagreement, pool
from benchmarks.machine import ROOT
from benchmarks.samplers import SAMPLERS

FOLDER = ROOT / "output" / "ess"
# NUTS that diverges more often misses part of the posterior, and is no check on the others.
MAX_DIVERGENT_SHARE = 0.01


@dataclass(frozen=True)
class Trial:
    """One seed's run. `free_seconds` is the part of `seconds` that a peer spent on tuning."""

    summary: Summary
    seconds: float
    free_seconds: float = 0.0
    divergences: int = 0

    @property
    def rate(self) -> float:
        """The smallest ESS per second, or an upper bound on it if the run is not trusted."""
        if self.summary.trusted:
            return self.summary.rate(self.seconds - self.free_seconds)
        return self.summary.rate(self.seconds)

    @property
    def is_comparable(self) -> bool:
        """Whether its posterior can check those of other samplers."""
        rarely_diverges = self.divergences <= MAX_DIVERGENT_SHARE * self.summary.draws
        return self.summary.trusted and rarely_diverges


@dataclass(frozen=True)
class Cell:
    """One sampler's trials on one case. A failure has none, and `settings` says why."""

    trials: list[Trial]
    settings: str
    machine: str = ""
    commit: str = ""
    compile_seconds: float = 0.0
    versions: list[str] = field(default_factory=list)

    @property
    def median(self) -> Trial:
        """The trial with the median rate. Of an even number, it is the faster middle one."""
        ranked = sorted(self.trials, key=lambda trial: trial.rate)
        return ranked[len(ranked) // 2]

    @property
    def trusted(self) -> bool:
        """Whether `rate` is a measurement: most trials are trusted, the median among them."""
        trusted = [trial for trial in self.trials if trial.summary.trusted]
        return 2 * len(trusted) > len(self.trials) and self.median.summary.trusted

    @property
    def rate(self) -> float:
        """The median ESS per second, or an upper bound on it, which is infinite for a failure."""
        return self.median.rate if self.trials else float("inf")


Cells = dict[str, Cell]  # those of one case, by sampler


def file_of(folder: Path, case: str, sampler: str) -> Path:
    """Return where a cell is stored."""
    return folder / f"{case}_{sampler}.json"


def save(cell: Cell, file: Path) -> None:
    """Store a cell, in place of any earlier one."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(asdict(cell)))


def read(file: Path) -> Cell:
    """Return a stored cell."""
    stored = json.loads(file.read_text())
    trials = []
    for fields in stored.pop("trials"):
        summary = Summary(*fields.pop("summary"))
        trials.append(Trial(summary, **fields))
    return Cell(trials, **stored)


def load(folder: Path) -> dict[str, Cells]:
    """Return every stored cell, by case and sampler."""
    results: dict[str, Cells] = {}
    for case in CASES:
        for sampler in SAMPLERS:
            file = file_of(folder, case, sampler)
            if file.exists():
                results.setdefault(case, {})[sampler] = read(file)
    return results


def gaps(cells: Cells) -> dict[str, float]:
    """Return each trusted sampler's largest disagreement with another, in standard errors."""
    posteriors = {}
    for name, cell in cells.items():
        summaries = [trial.summary for trial in cell.trials if trial.is_comparable]
        if cell.trusted and summaries:
            posteriors[name] = pool(summaries)
    largest: dict[str, float] = {}
    for first, second in combinations(posteriors, 2):
        gap = disagreement(posteriors[first], posteriors[second])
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
    present = {name: cells[name] for name in peers if name in cells and cells[name].trials}
    if not (present and "auto" in cells and cells["auto"].trusted):
        return None
    best = max(present.values(), key=lambda cell: cell.rate)
    absent = [name for name in peers if name not in present]
    return Lead(ratio=cells["auto"].rate / best.rate, measured=best.trusted, absent=absent)
