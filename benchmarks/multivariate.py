"""Factor models, VARs and the airline model, beside statsmodels and pymc-extras.

Each case is stored when it ends, so a run can be limited to some, and the page is written once all
are stored. A quick run has short chains, keeps its own store, and writes no page of the manual.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

from benchmarks import machine, pages
from benchmarks.columns import (
    autoregression_cases,
    extras_cases,
    factor_cases,
    models,
    panels,
    runs,
)
from benchmarks.columns.runs import Effort
from benchmarks.diagnostics import MAX_RHAT, MIN_ESS
from benchmarks.pages import Row

STORE = machine.ROOT / "output" / "multivariate"
FULL = Effort(draws=1000, tune=1000, peer_seconds=40)
QUICK = Effort(draws=30, tune=70, peer_seconds=2)
MIXING = ["ESS", "R-hat", "raw R-hat"]

SETTING = f"""Our seconds run from building the model to the end of `pm.sample(step=dlm.Auto(),
chains=2)`, with {FULL.draws:,} draws after {FULL.tune:,} and PyMC's checks of convergence. A peer's
include building its model too. Each fit is timed once, on one core, with its code loaded. A ratio
is our time over the peer's. statsmodels gives a point estimate, and no standard errors are asked of
it. Its time has a † if it ended without converging, and a > if it was stopped. "Sweeps" are those
that each chain chose to make for a draw. {panels.CREDIT}"""

QUANTITIES = f"""ESS is the smallest bulk or tail effective sample size, with the quantity that has
it, and R-hat is the largest. For a VAR or an ARIMA they cover all parameters. For a factor model
they cover what the data identify: each column's mean, V and AR coefficient, the variance of its
common component, the trace and the determinant of the factors' transition, and the fitted common
component of up to {factor_cases.FITTED_COLUMNS} columns at every {factor_cases.FITTED_SPACING}th
time. "Raw R-hat" covers the model's own variables, on which PyMC bases its warnings. Among them are
the loadings, whose rotation, sign and scale only the prior fixes."""


class Section(NamedTuple):
    """A table, and the cases that measure its rows."""

    method: str
    columns: Row
    cases: dict[str, Callable[[Effort], list[Row]]]


def _factors() -> Section:
    panel = factor_cases.panel
    gaps = factor_cases.GAPS
    return Section(
        method=f"""**{factor_cases.SERIES} series of FRED-MD with {factor_cases.FACTORS} factors.**
        The peer is EM in `DynamicFactorMQ`, with the factors in one block, by default and with its
        option `filter_collapsed`, which AR errors rule out. {models.BY_HAND}
        Gaps are at random.""",
        columns=["model", "seconds", "EM", "ratio", "collapsed EM", "ratio", "sweeps", *MIXING],
        cases={
            "plain": partial(panel, "`DynamicFactor`"),
            "by-hand": partial(panel, "by hand", is_by_hand=True),
            "gibbs": partial(
                panel,
                "by hand, `CoefficientGibbs` and `DistErrorGIS`",
                is_by_hand=True,
                step=factor_cases.gibbs_steps,
            ),
            "gaps": partial(panel, f"{gaps:.0%} gaps", gaps=gaps),
            "ar": partial(panel, "AR errors", has_ar=True),
            "ar-gaps": partial(panel, f"AR errors, {gaps:.0%} gaps", gaps=gaps, has_ar=True),
        },
    )


def _nowcasts() -> Section:
    return Section(
        method=f"""**A nowcast of US GDP**, as annualised growth in percent, from 26 monthly series
        since 1985 that start and end at different dates. The vintages are from the nowcasting code
        of the Federal Reserve Bank of New York, as statsmodels' tests ship them. Both models have
        {factor_cases.NOWCAST_FACTORS} factors and AR errors, but statsmodels aggregates GDP's own
        error over five months, and we do not. Ours gives a median and a 90% interval. The
        correlation and the root mean square difference compare the two estimates of GDP's common
        component, over the observed quarters.""",
        columns=[
            *["vintage", "nowcast", "EM's", "correlation", "difference"],
            *["seconds", "EM", "ratio", *MIXING],
        ],
        cases={date: partial(factor_cases.nowcast, date) for date in panels.VINTAGES},
    )


def _sizes() -> Section:
    return Section(
        method=f"""**More columns**, simulated from {factor_cases.FACTORS} factors for
        {panels.MONTHS} times, each size in a new process. Memory is the peak above the process's
        size before the fit, and includes the draws. A sweep is one of `Auto(sweeps=1)`, before any
        collapsed updates are added. The gradient is the likelihood's in A, F, G and V, through
        PyTensor's Numba backend. ESS and R-hat leave out the fitted values.""",
        columns=["columns", "seconds", "MB", "sweeps", "ms a sweep", "ms a gradient", *MIXING[:2]],
        cases={str(m): partial(factor_cases.size, m) for m in (50, 100, 200, 500)},
    )


def _coincident() -> Section:
    return Section(
        method="""**Stock and Watson's coincident index:** the growth of production, income, sales
        and employment in FRED-MD, from February 1979 to July 2014, with one AR(2) factor and AR
        errors. Chains that stayed in different modes would raise the last row's R-hat.""",
        columns=["seed", "seconds", "sweeps", *MIXING],
        cases={"seeds": factor_cases.coincident},
    )


def _autoregressions() -> Section:
    return Section(
        method=f"""**`VAR` on FRED-MD, with {autoregression_cases.GAPS:.0%} gaps.** The 7 series are
        {", ".join(panels.SMALL_VAR)}. The peer is `VARMAX` on the standardised columns, with its
        default limit of 50 iterations.""",
        columns=["model", "seconds", "over the first", "`VARMAX`", "ratio", "sweeps", *MIXING[:2]],
        cases={"times": autoregression_cases.var_times},
    )


def _responses() -> Section:
    return Section(
        method=f"""**Impulse responses** of the VAR(2) of 7 series, up to
        {autoregression_cases.HORIZON} months, with no gaps and
        `tightness={autoregression_cases.WEAK_TIGHTNESS}`. A difference is that between our median
        and the response by least squares, in posterior standard deviations.""",
        columns=["responses", "median difference", "largest difference", *MIXING[:2]],
        cases={"weak-prior": autoregression_cases.responses},
    )


def _airline() -> Section:
    return Section(
        method=f"""**The airline model**, `ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12))`, on the
        logarithm of air passengers. The peer is `SARIMAX` with `concentrate_scale`. The last
        columns compare forecasts of {autoregression_cases.HORIZON} months in units of its standard
        error: the largest difference of the means, and our standard deviation. Both figures have
        Monte Carlo error, and only our forecast includes the uncertainty of the parameters.""",
        columns=["seconds", "`SARIMAX`", "ratio", *MIXING[:2], "difference", "our sd"],
        cases={"passengers": autoregression_cases.airline},
    )


def _extras(python: str) -> Section:
    return Section(
        method=f"""**Effective draws a second beside pymc-extras**, on standardised series of
        FRED-MD with no gaps. Its `BayesianDynamicFactor` and `BayesianVARMAX` run under nutpie with
        the convergent filter, from principal components or least squares, for one chain that is
        stopped after the seconds shown. Its rate leaves out compiling and 100 tuning draws, and
        ours leaves out nothing. If its ESS is below {MIN_ESS} or its R-hat above {MAX_RHAT}, the
        rate is a bound: the larger of its ESS and {MIN_ESS}, over the whole run. Its costs are
        means over the whole run. On both sides the factor model has no means and the VAR a
        tightness of 0.2, but the other priors differ. ESS leaves out the fitted values, and this
        ratio is of the rates.""",
        columns=[
            *["model", "ours", "pymc-extras", "ratio", "its seconds", "its draws after tuning"],
            *["its ms a gradient", "its ms a draw"],
        ],
        cases={
            "factor": partial(extras_cases.factor, python=python),
            "var": partial(extras_cases.var, python=python),
        },
    )


def all_sections(extras_python: str) -> dict[str, Section]:
    """Return the page's tables in order."""
    return {
        "factors": _factors(),
        "nowcast": _nowcasts(),
        "sizes": _sizes(),
        "coincident": _coincident(),
        "var": _autoregressions(),
        "responses": _responses(),
        "airline": _airline(),
        "extras": _extras(extras_python),
    }


def _file_of(store: Path, section: str, case: str) -> Path:
    return store / section / f"{case}.json"


def measure(section: Section, case: str, effort: Effort, file: Path) -> None:
    """Run one case, show its rows and store them."""
    commit = machine.commit()
    began = perf_counter()
    rows = section.cases[case](effort)
    print(f"{file.parent.name}/{case} took {perf_counter() - began:.0f} s in all.")
    print(pages.markdown(section.columns, rows), end="\n\n", flush=True)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps({"commit": commit, "rows": rows}))


def write_page(sections: dict[str, Section], store: Path, folder: Path) -> None:
    """Write the page from the stored cases, or else name those that are missing."""
    tables, commits, missing = [], set(), []
    for name, section in sections.items():
        rows = []
        for case in section.cases:
            file = _file_of(store, name, case)
            if not file.exists():
                missing.append(f"{name}/{case}")
                continue
            stored = json.loads(file.read_text())
            rows += stored["rows"]
            commits.add(stored["commit"])
        tables.append((section.method, section.columns, rows))
    if missing:
        print(f"The page is not written until these have run too: {' '.join(missing)}")
        return
    pages.publish(
        "multivariate",
        "Factor models, VARs and ARIMA",
        SETTING,
        QUANTITIES,
        *tables,
        folder=folder,
        commit=" and ".join(sorted(commits)),
    )


def main() -> None:
    """Run the chosen cases, and write the page."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="*", metavar="SECTION[/CASE]", help="with no name, just write the page"
    )
    parser.add_argument("--extras-python", default="", help="an interpreter with pymc-extras")
    parser.add_argument("--peer-seconds", type=float, help="the time after which a peer is stopped")
    parser.add_argument("--quick", action="store_true", help="a trial run")
    arguments = parser.parse_args()

    sections = all_sections(arguments.extras_python)
    cases = {f"{name}/{case}": (name, case) for name in sections for case in sections[name].cases}
    wanted = set(sections if arguments.only is None else arguments.only)
    if not wanted <= {*sections, *cases}:
        parser.error(f"--only takes these cases, or their sections: {' '.join(cases)}")
    chosen = [(name, case) for path, (name, case) in cases.items() if wanted & {name, path}]
    if not arguments.extras_python and "extras" in dict(chosen):
        parser.error("the section extras needs --extras-python")
    effort = QUICK if arguments.quick else FULL
    if arguments.peer_seconds:
        effort = effort._replace(peer_seconds=arguments.peer_seconds)
    store = STORE / "quick" if arguments.quick else STORE

    machine.use_one_core()
    runs.be_quiet()
    for name, case in chosen:
        measure(sections[name], case, effort, _file_of(store, name, case))
    write_page(sections, store, folder=store if arguments.quick else pages.FOLDER)


if __name__ == "__main__":
    main()
