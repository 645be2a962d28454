"""Score `forecast_many` on the M3 and Tourism series, beside statsforecast.

The work has four stages, which hand on their results through files under output/:

  peers  makes the peers' forecasts, unless they are stored already
  fit    makes our forecasts
  time   times ours beside AutoETS, and is the only stage that needs an idle machine
  page   scores the stored forecasts and writes the page
"""

import argparse
import json
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd

import pymc_dlm as dlm
from benchmarks import competitions, machine
from benchmarks.competitions import PEERS, Competed, Prediction
from benchmarks.diagnostics import MAX_RHAT
from benchmarks.pages import FOLDER, Row, Table, publish

OURS = "pymc-dlm"
STAGES = ("peers", "fit", "time", "page")
REPORTED = ("tourism", "even")
BATCH = 100  # series that are stored together, and so the most that an interruption loses
ROUNDS = 3
TIMED_EVERY = 20
TWIN_CORRELATION = 0.9
RELATED_CORRELATION = 0.7


class StoredForecast(NamedTuple):
    """Our forecast of one series, which is one line of a file."""

    name: str
    median: list[float]
    lower: list[float]
    upper: list[float]
    rhat: float
    commit: str


def forecast(chosen: list[Competed], cores: int | None, commit: str = "") -> list[StoredForecast]:
    """Forecast at default settings. A series' seed depends on its name, and not on the others."""
    groups = defaultdict(dict)
    for series in chosen:
        groups[series.period, len(series.actual)][series.name] = series.past
    forecasts = []
    for (period, steps), data in groups.items():
        result = dlm.forecast_many(
            data, steps, period=period, random_seed=0, cores=cores, progressbar=False
        )
        if result.failed:
            raise RuntimeError(result.failed)
        for name, rows in result.table.groupby("series"):
            forecasts.append(
                StoredForecast(
                    name=name,
                    median=rows["q0.5"].tolist(),
                    lower=rows["q0.05"].tolist(),
                    upper=rows["q0.95"].tolist(),
                    rhat=float(rows["rhat"].max()),
                    commit=commit,
                )
            )
    return forecasts


def _our_file(store: Path, part: str) -> Path:
    return store / "forecasts" / f"{part}.jsonl"


def _peer_file(store: Path, name: str, part: str) -> Path:
    return store / "peers" / f"{name}-{part}.json"


def _times_file(store: Path) -> Path:
    return store / "forecasts" / "times.json"


def _read_ours(file: Path) -> dict[str, StoredForecast]:
    if not file.exists():
        return {}
    forecasts = [StoredForecast(**json.loads(line)) for line in file.read_text().splitlines()]
    return {stored.name: stored for stored in forecasts}


def fit(chosen: list[Competed], file: Path, cores: int | None, commit: str) -> None:
    """Add to the file our forecasts of the series that it lacks."""
    file.parent.mkdir(parents=True, exist_ok=True)
    done = _read_ours(file)
    left = [series for series in chosen if series.name not in done]
    for first in range(0, len(left), BATCH):
        forecasts = forecast(left[first : first + BATCH], cores, commit)
        with file.open("a") as lines:
            lines.write("".join(json.dumps(stored._asdict()) + "\n" for stored in forecasts))
        print(f"{file.stem}: {len(done) + first + len(forecasts)} of {len(chosen)}", flush=True)


def time_row(python: str, chosen: list[Competed]) -> Row:
    """Time ours and AutoETS in turns, in seconds for one series."""
    # Like the peer, we first make forecasts that are not timed, which load the compiled code.
    build = partial(dlm.auto_model, period=12)
    for series in chosen[::5]:
        dlm.backtest(build, series.past, horizon=1, cutoffs=1, random_seed=0, progressbar=False)
    our_times, peer_times = [], []
    for _ in range(ROUNDS):
        began = perf_counter()
        forecast(chosen, cores=1)
        our_times.append((perf_counter() - began) / len(chosen))
        with TemporaryDirectory() as folder:
            file = Path(folder, "times.json")
            competitions.run_peer(python, "AutoETS", chosen, file)
            peer_times.append(np.mean([x.seconds for x in competitions.read_peer(file)]))
    ours = np.median(our_times)
    peer = np.median(peer_times)
    length = np.mean([len(series.past) for series in chosen])
    times = [f"{ours:.2f}", f"{peer:.3f}", f"{ours / peer:.1f}"]
    return [chosen[0].group, str(len(chosen)), f"{length:.0f}", *times]


def store_times(python: str, store: Path, commit: str) -> None:
    """Time a sample of each competition's monthly series."""
    machine.use_one_core()
    rows = []
    for part in REPORTED:
        monthly = [series for series in competitions.load(part) if series.period == 12]
        rows.append(time_row(python, monthly[::TIMED_EVERY]))
    file = _times_file(store)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps({"commit": commit, "rows": rows}))


def score_all(store: Path, part: str, peers: list[str]) -> pd.DataFrame:
    """Return a row for each series: "set", and a column for each pair of score and method."""
    chosen = competitions.load(part)
    stored = _read_ours(_our_file(store, part))
    if len(stored) < len(chosen):
        sys.exit(f"Only {len(stored)} of {len(chosen)} {part} series are fitted. Run fit --resume.")
    ours = [stored[series.name] for series in chosen]
    predictions = {OURS: [Prediction(x.median, x.lower, x.upper) for x in ours]}
    for name in peers:
        file = _peer_file(store, name, part)
        if not file.exists():
            sys.exit(f"{file} is missing. Run the stage peers, or pass --without {name}.")
        predictions[name] = competitions.read_peer(file)
    by_method = {}
    for method, predicted in predictions.items():
        pairs = zip(chosen, predicted, strict=True)
        by_method[method] = pd.DataFrame([competitions.score(*pair) for pair in pairs])
    scores = pd.concat(by_method, axis=1).swaplevel(axis=1)
    scores["set", ""] = [series.group for series in chosen]
    return scores


def paired_ratio(ours: pd.Series, theirs: pd.Series) -> tuple[float, float]:
    """Return the ratio of two means over the same series, and its delta-method standard error."""
    ratio = ours.mean() / theirs.mean()
    return ratio, (ours - ratio * theirs).sem() / theirs.mean()


def _score_row(title: str, values: pd.DataFrame, *, is_coverage: bool) -> Row:
    """Summarise one score over a set of series, given a column for each method."""
    row = [title, f"{len(values):,}"]
    for _, column in values.items():
        if is_coverage:
            row.append(f"{column.mean():.1%} ± {100 * column.sem():.1f}")
        else:
            row.append(f"{column.mean():.2f} ± {column.sem():.2f}")
    if not is_coverage:
        for peer in values.columns.drop(OURS):
            ratio, error = paired_ratio(values[OURS], values[peer])
            row.append(f"{ratio:.3f} ± {error:.3f}")
    return row


def score_tables(scores: pd.DataFrame, subsets: dict[str, pd.DataFrame]) -> list[Table]:
    """Return a table for each score, with a row for each set and for each of the other subsets."""
    sets = dict(list(scores.groupby(scores["set"], sort=False))) | subsets
    methods = list(scores["mase"].columns)
    titles = {"mase": "MASE:", "interval": "Interval score:", "coverage": "Coverage:"}
    tables = []
    for score, title in titles.items():
        is_coverage = score == "coverage"
        columns = ["set", "series", *methods]
        if not is_coverage:
            columns += [f"÷ {peer}" for peer in methods[1:]]
        rows = [_score_row(name, x[score], is_coverage=is_coverage) for name, x in sets.items()]
        tables.append((title, columns, rows))
    return tables


def _method(forecasts: list[StoredForecast], absent: list[str]) -> list[str]:
    doubtful = sum(stored.rhat > MAX_RHAT for stored in forecasts)
    setting = f"""`forecast_many` at default settings, given each series' period, beside
    statsforecast at its own, with the competitions' horizons. Of our {len(forecasts):,} fits none
    failed, and {doubtful} had an R-hat above {MAX_RHAT}."""
    if absent:
        setting += f" This run leaves out {' and '.join(absent)}."
    scores = """MASE is the mean absolute error of the median, divided by that of the seasonal naive
    forecast within the data. The interval score is the width of the 90% interval plus 20 times the
    distance by which a value misses it, scaled in the same way. Lower is better for both. Coverage
    is the share of values inside the 90% interval."""
    errors = """Each figure is a mean over series, and each ± is a standard error. A column with ÷
    is our mean divided by the peer's. Its error is paired by series, so it is the one by which to
    compare two methods. The errors treat the series as independent. Many share their years and
    their economy, so the true uncertainty is larger."""
    return [setting, scores, errors]


def _tourism(scores: pd.DataFrame) -> list[str | Table]:
    text = """No prior was tuned on the Tourism series, so they are the cleaner test. They did serve
    as a check that the second recipe of `auto_model` is no worse than the first."""
    return ["## Tourism", text, *score_tables(scores, {"**Tourism, all**": scores})]


def _m3(scores: pd.DataFrame) -> list[str | Table]:
    likeness = competitions.likeness(competitions.load("even"), competitions.load("odd"))
    has_twin = likeness > TWIN_CORRELATION
    text = f"""Our priors were tuned on the odd-numbered M3 series, and these are the even-numbered
    ones. The halves are not independent, so these figures may flatter us: {has_twin.mean():.0%} of
    the even series have a near twin among the odd ones. A near twin has the same period and length,
    and the first differences of the two have a correlation above {TWIN_CORRELATION}. At
    {RELATED_CORRELATION} the share is {np.mean(likeness > RELATED_CORRELATION):.0%}."""
    subsets = {"**M3, all even**": scores, "those with no near twin": scores[~has_twin]}
    return ["## M3", text, *score_tables(scores, subsets)]


def _times(store: Path) -> list[str | Table]:
    if not _times_file(store).exists():
        sys.exit(f"{_times_file(store)} is missing. Run the stage time.")
    times = json.loads(_times_file(store).read_text())
    method = f"""Seconds for one series on one core, from the values to the quantiles, at
    {times["commit"]}. The sample is every {TIMED_EVERY}th monthly series. Times are medians of
    {ROUNDS} rounds, in which the two take turns. Loading the libraries is left out for both."""
    columns = ["set", "series", "mean T", OURS, "AutoETS", "÷ AutoETS"]
    return ["## Time", (method, columns, times["rows"])]


def write_page(store: Path, folder: Path, peers: list[str]) -> None:
    """Score the stored forecasts, and write the page."""
    forecasts = []
    for part in REPORTED:
        forecasts += _read_ours(_our_file(store, part)).values()
    publish(
        "forecasts",
        "Forecasts of the Tourism and M3 series",
        *_method(forecasts, absent=[name for name in PEERS if name not in peers]),
        *_tourism(score_all(store, "tourism", peers)),
        *_m3(score_all(store, "even", peers)),
        *_times(store),
        folder=folder,
        commit=" and ".join(sorted({stored.commit for stored in forecasts})),
    )


def print_tuning(store: Path, peers: list[str]) -> None:
    """Print the scores of the odd-numbered M3 series."""
    scores = score_all(store, "odd", peers)
    for title, columns, rows in score_tables(scores, {"all odd": scores}):
        print(title, pd.DataFrame(rows, columns=columns).to_string(index=False), sep="\n")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--stage", nargs="+", choices=STAGES, default=STAGES, help="run only these stages")
    add("--peer-python", help="a Python that has statsforecast, for the stages peers and time")
    add("--without", nargs="+", choices=PEERS, default=[], help="leave out these peers")
    add("--resume", action="store_true", help="keep our stored forecasts, and fit only the rest")
    add("--cores", type=int, help="the processes that fit; the default is all")
    add("--tuning", action="store_true", help="only print the scores of the odd M3 series")
    add("--store", type=Path, default=machine.ROOT / "output", help="the stages' folder")
    add("--out", type=Path, default=FOLDER, help="the page's folder")
    arguments = parser.parse_args()
    if {"peers", "time"} & set(arguments.stage) and not arguments.peer_python:
        parser.error("the stages peers and time need --peer-python")
    return arguments


def _store_peers(python: str, store: Path, part: str, peers: list[str]) -> None:
    for name in peers:
        file = _peer_file(store, name, part)
        if not file.exists():
            competitions.run_peer(python, name, competitions.load(part), file)


def main() -> None:
    """Run the chosen stages."""
    arguments = _arguments()
    store = arguments.store
    commit = machine.commit()
    parts = ("odd",) if arguments.tuning else REPORTED
    peers = [name for name in PEERS if name not in arguments.without]
    if "peers" in arguments.stage:
        for part in parts:
            _store_peers(arguments.peer_python, store, part, peers)
    if "fit" in arguments.stage:
        # Every old file goes first, so that a resumed run cannot take one for its own.
        if not arguments.resume:
            for part in parts:
                _our_file(store, part).unlink(missing_ok=True)
        for part in parts:
            fit(competitions.load(part), _our_file(store, part), arguments.cores, commit)
    if arguments.tuning:
        print_tuning(store, peers)
        return
    if "time" in arguments.stage:
        store_times(arguments.peer_python, store, commit)
    if "page" in arguments.stage:
        write_page(store, arguments.out, peers)


if __name__ == "__main__":
    main()
