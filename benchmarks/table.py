"""The page of effective draws per second."""

from collections.abc import Iterator

from benchmarks.cases import CASES
from benchmarks.diagnostics import MAX_DISAGREEMENT, MAX_RHAT, MIN_ESS
from benchmarks.pages import Row, figure, markdown, paragraph
from benchmarks.results import MAX_DIVERGENT_SHARE, Cell, Cells, agree, gaps, lead
from benchmarks.samplers import MAX_DRAWS, SAMPLERS

_DETAILS = ["range", "seeds", "bulk ESS", "tail ESS", "draws", "run (s)", "compile (s)"]
_COLUMNS = ["case", "sampler", "ESS/s", "`Auto` ÷ fastest peer", *_DETAILS, "gap", "settings"]

_METHOD = f"""\
## How it is measured

- **ESS/s** is the smallest bulk or tail effective sample size (ESS) over the parameters, divided by
  the wall time of a warm run of one chain. It is the median over seeds, on one data set. "Range"
  gives the slowest and the fastest seed, and the ESS, draws and run time are the median seed's.
- **Tuning** counts in the time of this package's samplers, and so does their set-up. It is taken
  off the peers' time, so that a short run does not count against them. nutpie's tuning time is the
  run's time multiplied by tuning's share of the leapfrog steps.
- **Length.** A chain draws until its time is up or it has {MAX_DRAWS:,} draws. `--scale` multiplies
  every time budget. For fits at default settings, see [the time to a converged fit](fits.md).
- **No case is held out.** The settings of this package's samplers were chosen while these cases
  were being timed.
- **`Collapsed`** makes the same moves as `Auto` on these models, so it has no row of its own.
- **Tail ESS** is the smallest for the 5% and 95% quantiles. Antithetic draws, which `Auto` makes on
  the local level, give a bulk ESS above the number of draws. They do not raise the tail ESS.
- **Bounds.** A run with an ESS under {MIN_ESS} or a split R-hat over {MAX_RHAT} is too short to trust. It shows
  "<" and an ESS of {MIN_ESS}, or its own if larger, divided by its whole time. That bounds a run of this
  length only. Once most seeds have given a bound, the rest are not run. When a bound tops the
  peers, `Auto`'s ratio is a lower bound, shown with ">".
- **Compile** is the time to build the model and compile it, with the disk caches of Numba and
  PyTensor as they were found. It is far longer when they are empty, and is not part of ESS/s.
- **Gap** is the largest difference from any other sampler, over all posterior means and standard
  deviations, in Monte Carlo standard errors. Each sampler's trusted runs are pooled for it, and over
  {MAX_DISAGREEMENT} is a disagreement. NUTS with over {MAX_DIVERGENT_SHARE:.0%} of its draws divergent is biased, so it goes unchecked,
  though its rate counts.
- **The same problem for all.** Data, priors and starting values are in `benchmarks/cases.py`. The
  prior on the states sits at time 0, and is carried to time 1 for pymc-extras.
- **The peers' settings.** nutpie starts without jitter, from a path drawn given the starting
  values, and stores the parameters only. The Gibbs sampler uses whichever of statsmodels'
  simulation smoothers is faster on the case.
"""  # noqa: E501


def page(results: dict[str, Cells]) -> str:
    """Return the page, as Markdown."""
    commits, machines, versions = set(), set(), set()
    rows: list[Row] = []
    for case, cells in results.items():
        rows += _rows(case, cells)
        for cell in cells.values():
            commits.add(cell.commit)
            machines.add(cell.machine)
            versions.update(cell.versions)
    stamp = f"""Written by `python -m benchmarks.ess` at {" and ".join(sorted(commits))}, on one
    core of: {"; ".join(sorted(machines))}. Versions: {", ".join(sorted(versions))}."""
    blocks = [
        "# Effective draws per second",
        paragraph(stamp),
        "![Effective draws per second, by case and sampler](ess.png)",
        markdown(_COLUMNS, rows),
        _METHOD,
    ]
    return "\n\n".join(blocks)


def rate(cell: Cell) -> str:
    """Show the median ESS per second, marked if it is only a bound."""
    if not cell.trials:
        return "no result"
    return _bounded(cell.rate, is_trusted=cell.trusted)


def gap(value: float | None) -> str:
    """Show a disagreement in standard errors, marked if it is too large."""
    if value is None:
        return "unchecked"
    return f"{value:.1f}" if value <= MAX_DISAGREEMENT else f"**{value:.1f}, disagrees**"


def ratio(value: float, *, is_measured: bool) -> str:
    """Show how many times as fast one sampler is, marked if it is only a lower bound."""
    return f"**{figure(value)}×**" if is_measured else f"**> {figure(value)}×**"


def _bounded(value: float, *, is_trusted: bool) -> str:
    return figure(value) if is_trusted else f"< {figure(value)}"


def _rows(case: str, cells: Cells) -> Iterator[Row]:
    title = f"**{CASES[case].title}**"
    largest_gaps = gaps(cells)
    for name, cell in cells.items():
        yield [
            title,
            SAMPLERS[name].title,
            rate(cell),
            _lead(cells) if name == "auto" else "",
            *_details(cell),
            gap(largest_gaps.get(name)),
            _settings(cell),
        ]
        title = ""


def _details(cell: Cell) -> Row:
    if not cell.trials:
        return [""] * len(_DETAILS)
    median = cell.median
    return [
        _range(cell),
        str(len(cell.trials)),
        f"{median.summary.ess:,.0f}",
        f"{median.summary.tail_ess:,.0f}",
        f"{median.summary.draws:,}",
        f"{median.seconds:.1f}",
        f"{cell.compile_seconds:.1f}",
    ]


def _range(cell: Cell) -> str:
    if not any(trial.summary.trusted for trial in cell.trials):
        return ""
    ranked = sorted(cell.trials, key=lambda trial: trial.rate)
    ends = (ranked[0], ranked[-1])
    return " to ".join(_bounded(end.rate, is_trusted=end.summary.trusted) for end in ends)


def _settings(cell: Cell) -> str:
    if cell.trials and cell.median.divergences:
        return f"{cell.settings}, {cell.median.divergences:,} divergent"
    return cell.settings


def _lead(cells: Cells) -> str:
    comparison = lead(cells)
    if comparison is None or not agree(cells):
        return "unknown"
    text = ratio(comparison.ratio, is_measured=comparison.measured)
    if comparison.absent:
        text += f" without {', '.join(comparison.absent)}"
    return text
