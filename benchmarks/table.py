"""The page of results."""

from collections.abc import Iterable

from benchmarks.cases import CASES
from benchmarks.diagnostics import MAX_DISAGREEMENT, MAX_RHAT, MIN_ESS
from benchmarks.results import Cell, Cells, agree, gaps, lead
from benchmarks.samplers import MAX_DRAWS, SAMPLERS

_COLUMNS = [
    "case",
    "sampler",
    "ESS/s",
    "`Auto` ÷ fastest peer",
    "bulk ESS",
    "tail ESS",
    "draws",
    "run (s)",
    "compile (s)",
    "gap",
    "settings",
]

_PAGE = """\
# Effective draws per second

Written by `python -m benchmarks.ess`, on one core of: {machines}.
Versions: {versions}.

![Effective draws per second, by case and sampler](ess.png)

{table}

## How it is measured

- **ESS/s** is the smallest bulk or tail effective sample size over the parameters, divided by the
  wall time of a warm run, tuning included. Each figure comes from one run on one data set, and is
  uncertain by tens of percent. These runs are long, which hides the set-up: for fits at default
  settings, see [the time to a converged fit](fits.md).
- **Tail ESS** is the smallest for the 5% and 95% quantiles. Antithetic draws, which `Auto` and
  `Collapsed` make on the local level, give a bulk ESS above the number of draws. They do not raise
  the tail ESS.
- **Draws.** Every sampler runs one chain, so it pays for tuning and set-up once, and then draws
  until its time is up or it has {max_draws:,} draws. The peers get more time than this package's
  samplers. Where the draws do not far outnumber the tuning steps, a longer run would give a higher
  rate: `--scale` multiplies every time budget.
- **Bounds.** A run with an ESS under {min_ess} or a split R-hat over {max_rhat} is too short to
  trust. It shows "<" and the rate that an ESS of {min_ess}, or its own if larger, would have given.
  That bounds a run of this length only. When such a bound tops the peers, `Auto`'s ratio is a lower
  bound, shown with ">".
- **Compile** is the time to build the model and compile it, with the disk caches of Numba and
  PyTensor as they were found. It is far longer when they are empty.
- **Gap** is the largest difference from any other trusted run of the case, over all posterior means
  and standard deviations, in Monte Carlo standard errors. Over {max_gap} is a disagreement.
  NUTS with over 1% of its draws divergent is biased, so it goes unchecked. Its rate counts.
- **The same problem for all.** Data, priors and starting values are in `benchmarks/cases.py`. The
  prior on the states sits at time 0, and is carried to time 1 for pymc-extras.
- **The peers' settings.** nutpie starts without jitter, from a path drawn given the starting
  values, and stores the parameters only. The Gibbs sampler uses whichever of statsmodels'
  simulation smoothers is faster on the case.
"""


def page(results: dict[str, Cells]) -> str:
    """Return the page, as Markdown."""
    everything = [cell for cells in results.values() for cell in cells.values()]
    rows = [row for case, cells in results.items() for row in _rows(case, cells)]
    return _PAGE.format(
        machines="; ".join(sorted({cell.machine for cell in everything})),
        versions=", ".join(sorted({item for cell in everything for item in cell.versions})),
        table=markdown(_COLUMNS, rows),
        max_draws=MAX_DRAWS,
        min_ess=MIN_ESS,
        max_rhat=MAX_RHAT,
        max_gap=MAX_DISAGREEMENT,
    )


def markdown(columns: list[str], rows: Iterable[list[str]]) -> str:
    """Lay out a table."""
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def figure(value: float) -> str:
    """Round to the two digits that a timing deserves."""
    return f"{float(f'{value:.2g}'):,.10g}"


def rate(cell: Cell) -> str:
    """Show the ESS per second, marked if it is only a bound."""
    if cell.summary is None:
        return "no result"
    return figure(cell.rate) if cell.trusted else f"< {figure(cell.rate)}"


def gap(value: float | None) -> str:
    """Show a disagreement in standard errors, marked if it is too large."""
    if value is None:
        return "unchecked"
    return f"{value:.1f}" if value <= MAX_DISAGREEMENT else f"**{value:.1f}, disagrees**"


def _rows(case: str, cells: Cells) -> Iterable[list[str]]:
    title, largest = f"**{CASES[case].title}**", gaps(cells)
    for name, cell in cells.items():
        details = [""] * 6
        if cell.summary:
            details = [
                f"{cell.summary.ess:,.0f}",
                f"{cell.summary.tail_ess:,.0f}",
                f"{cell.summary.draws:,}",
                f"{cell.seconds:.1f}",
                f"{cell.compile_seconds:.1f}",
                gap(largest.get(name)),
            ]
        ratio = _lead(cells) if name == "auto" else ""
        settings = cell.settings + (f", {cell.divergences:,} divergent" if cell.divergences else "")
        yield [title, SAMPLERS[name].title, rate(cell), ratio, *details, settings]
        title = ""


def _lead(cells: Cells) -> str:
    found = lead(cells)
    if found is None or not agree(cells):
        return "unknown"
    ratio = f"**{'' if found.measured else '> '}{figure(found.ratio)}×**"
    return ratio + (f" without {', '.join(found.absent)}" if found.absent else "")
