"""Score `forecast_many` on the M3 and Tourism series, beside statsforecast.

The peers' forecasts are kept in output/peers, since they are slow to make and do not change.
"""

import argparse
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import pymc_dlm as dlm
from benchmarks import machine
from benchmarks.competitions import PEERS, Case, Forecast, cases, peer_forecasts, run_peer, scores
from benchmarks.pages import publish

OURS, ROUNDS, EVERY = "pymc-dlm", 3, 5


def our_forecasts(chosen: list[Case], cores: int | None = None) -> tuple[list[Forecast], int]:
    """At default settings. Also gives the number of fits whose R-hat is above 1.05."""
    groups: dict[tuple[int, int], dict[str, Any]] = defaultdict(dict)
    for case in chosen:
        groups[case.period, len(case.actual)][case.name] = case.past
    found, doubtful = {}, 0
    for (period, steps), data in groups.items():
        options = {"period": period, "random_seed": 0, "cores": cores, "progressbar": False}
        result = dlm.forecast_many(data, steps, **options)
        if result.failed:
            raise RuntimeError(result.failed)
        for name, rows in result.table.groupby("series"):
            found[name] = Forecast(rows["q0.5"], rows["q0.05"], rows["q0.95"], np.nan)
            doubtful += rows["rhat"].max() > 1.05
    return [found[case.name] for case in chosen], doubtful


def scored(python: str, part: str, peers: tuple[str, ...]) -> tuple[pd.DataFrame, int]:
    """A row of scores for each series and method."""
    chosen = cases(part)
    ours, doubtful = our_forecasts(chosen)
    found = {OURS: ours} | {name: peer_forecasts(python, name, part) for name in peers}
    rows = [
        (method, case.group, *scores(case, forecast)[:3])
        for method, forecasts in found.items()
        for case, forecast in zip(chosen, forecasts, strict=True)
    ]
    return pd.DataFrame(rows, columns=["method", "set", "MASE", "interval", "coverage"]), doubtful


def means(table: pd.DataFrame, score: str) -> tuple[list[str], list[list[str]]]:
    """The columns and rows of one score's table."""
    methods, rows = list(table["method"].unique()), []
    wholes = table.groupby(table["set"].str.split().str[0] + ", all")
    for name, own in [*table.groupby("set", sort=False), *wholes, ("**all**", table)]:
        mean = own.groupby("method")[score].mean()[methods]
        cells = [f"{x:.1%}" if score == "coverage" else f"{x:.3f}" for x in mean]
        ratios = {"MASE": [mean["AutoETS"]], "interval": [mean.iloc[1:].min()]}.get(score, [])
        count = f"{len(own) // len(methods):,}"
        rows.append([name, count, *cells, *(f"{mean[OURS] / x:.3f}" for x in ratios)])
    ratio = {"MASE": ["÷ AutoETS"], "interval": ["÷ best peer"]}.get(score, [])
    return ["set", "series", *methods, *ratio], rows


def timed(python: str, part: str) -> list[str]:
    """Seconds for a monthly series, with the two methods taking turns."""
    chosen = [case for case in cases(part) if case.period == 12][::EVERY]
    # Like the peer, it first makes forecasts that are not timed, which load the compiled code.
    for case in chosen[::10]:
        build = partial(dlm.auto_model, period=12)
        dlm.backtest(build, case.past, horizon=1, cutoffs=1, random_seed=0, progressbar=False)
    rounds = []
    for _ in range(ROUNDS):
        began = perf_counter()
        our_forecasts(chosen, cores=1)
        seconds = (perf_counter() - began) / len(chosen)
        with tempfile.TemporaryDirectory() as folder:
            theirs = run_peer(python, "AutoETS", chosen, Path(folder) / "times.json")
        rounds.append((seconds, np.mean([x.seconds for x in theirs])))
    ours, peer = np.median(rounds, 0)
    length = np.mean([len(case.past) for case in chosen])
    return [chosen[0].group, f"{length:.0f}", f"{ours:.3f}", f"{peer:.3f}", f"{ours / peer:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="a Python that has statsforecast")
    parser.add_argument("--tuning", action="store_true", help="only print the odd M3 series")
    arguments = parser.parse_args()
    python = arguments.peer_python
    odd, _ = scored(python, "odd", PEERS[:2])
    if arguments.tuning:
        for score in ("MASE", "interval", "coverage"):
            columns, rows = means(odd, score)
            print(pd.DataFrame(rows, columns=columns).to_string(index=False))
        return
    (even, first), (tourism, second) = (scored(python, x, PEERS) for x in ("even", "tourism"))
    table = pd.concat([even, tourism], ignore_index=True)
    whole = pd.concat([odd, even]).groupby("method")["MASE"].mean()
    machine.use_one_core()
    times = [timed(python, part) for part in ("even", "tourism")]
    mase = f"""`forecast_many` at default settings, given each series' period, beside statsforecast
    at its own. The series are the even-numbered ones of M3 and all of Tourism, with the
    competitions' horizons; our priors were tuned on the odd-numbered M3 series alone. No fit
    failed, and {first + second} had an R-hat above 1.05. MASE is the mean absolute error of the
    median, over that of the seasonal naive forecast within the data. On all of M3, the tuning half
    included, it is {whole[OURS]:.3f}, against {whole["AutoETS"]:.3f} for AutoETS and
    {whole["AutoTheta"]:.3f} for AutoTheta."""
    interval = """The interval score is the width of the 90% interval plus 20 times the distance by
    which a value misses it, scaled as for MASE."""
    seconds = f"""Seconds for one series on one core, from the values to the quantiles, on every
    {EVERY}th monthly series. Times are medians of {ROUNDS} rounds, in which the two take turns.
    Loading the libraries is left out for both."""
    publish(
        "forecasts",
        "Forecasts of the M3 and Tourism series",
        (mase, *means(table, "MASE")),
        (interval, *means(table, "interval")),
        ("The share of values inside the 90% interval.", *means(table, "coverage")),
        (seconds, ["set", "mean T", OURS, "AutoETS", "÷ AutoETS"], times),
    )


if __name__ == "__main__":
    main()
