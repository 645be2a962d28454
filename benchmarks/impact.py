"""`causal_impact` on simulated studies and placebo dates, beside its Python peers."""

import argparse
import logging
import pickle
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm
from benchmarks import series
from benchmarks.pages import Row, publish

T = 200
START = 170
CONTROLS = 10
EFFECT = 2.0
LEVEL_SDS = (0.0, 0.03, 0.1, 0.3)
_PEER = Path(__file__).with_name("impact_peers.py")


class Study(NamedTuple):
    """Daily data, their controls, and the true effect."""

    y: pd.Series
    controls: pd.DataFrame
    effect: float


def study(seed: int) -> Study:
    """Simulate a study. Every 16 seeds go through each drift, season and effect."""
    rng = np.random.default_rng(seed)
    days = pd.date_range("2024-01-01", periods=T)
    X = rng.normal(size=(T, CONTROLS)) + rng.normal(0, 0.1, (T, CONTROLS)).cumsum(0)
    y = 50 + X[:, :2] @ rng.normal(size=2) + rng.normal(size=T)
    y += rng.normal(0, LEVEL_SDS[seed % 4], T).cumsum()
    if seed // 4 % 2:
        y += rng.normal(0, 2, 7)[days.day_of_week]
    effect = EFFECT if seed // 8 % 2 else 0.0
    y[START:] += effect
    return Study(y=pd.Series(y, days), controls=pd.DataFrame(X, days), effect=effect)


def _ours(seed: int) -> dict[str, float]:
    """Return the interval of the average effect, the seconds, and whether the call warned."""
    y, X, _ = study(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = perf_counter()
        row = dlm.causal_impact(y, y.index[START], controls=X, random_seed=seed).summary().iloc[0]
    return {
        "lower": row["lower"],
        "upper": row["upper"],
        "seconds": perf_counter() - began,
        "warned": any(str(x.message).startswith("The ") for x in caught),
    }


def _peer(name: str, python: str, count: int) -> pd.DataFrame:
    """Return a peer's interval and seconds on each of the first studies."""
    tables = [np.column_stack([x.y, x.controls]).tolist() for x in map(study, range(count))]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "studies.pickle")
        path.write_bytes(pickle.dumps((START, tables)))
        subprocess.run([python, _PEER, name, path], check=True, stdout=subprocess.DEVNULL)
        rows = pickle.loads(path.read_bytes())
    return pd.DataFrame(rows, columns=["lower", "upper", "seconds"])


def _row(title: str, intervals: pd.DataFrame) -> Row:
    """Summarise intervals that are indexed by their study's seed."""
    truth = np.array([study(seed).effect for seed in intervals.index])
    is_covered = (intervals["lower"] <= truth) & (truth <= intervals["upper"])
    width = intervals["upper"] - intervals["lower"]
    return [
        title,
        str(len(intervals)),
        f"{is_covered.mean():.1%}",
        f"{width.median():.2f}",
        f"{intervals['seconds'].median():.2f}",
    ]


def coverage_rows(intervals: pd.DataFrame) -> Iterator[Row]:
    """Yield the coverage of all studies, then by effect, then by the drift of the level."""
    seeds = intervals.index
    yield _row("all", intervals)
    for k, title in enumerate(("no effect", f"an effect of {EFFECT:g}")):
        yield _row(title, intervals[seeds // 8 % 2 == k])
    for k, sd in enumerate(LEVEL_SDS):
        yield _row(f"level's sd {sd:g}", intervals[seeds % 4 == k])


def peer_rows(ours: pd.DataFrame, peers: list[list[str]]) -> Iterator[Row]:
    """Yield each peer's coverage, and ours on the same studies."""
    for name, python, count in peers:
        yield _row(f"`{name.replace('_', '-')}`", _peer(name, python, int(count)))
        yield _row("ours, on the same", ours[: int(count)])


def _monthly(name: str, first: str) -> pd.Series:
    y = np.log(series.values("datasets", name))
    return pd.Series(y, pd.date_range(first, periods=len(y), freq="MS"))


def placebo_rows() -> Iterator[Row]:
    belts = series.table("datasets", "Seatbelts")
    macro = np.log(dlm.datasets.macro()[["realgdp", "realcons", "realdpi"]])
    drivers = _monthly("UKDriverDeaths", "1969")
    controls = np.log(belts[["rear", "PetrolPrice", "kms"]]).set_axis(drivers.index)
    cases = {
        "UK drivers before the law, 3 controls": (drivers[:"1983-01"], controls, 12),
        "Nottingham temperatures": (_monthly("nottem", "1920"), None, 12),
        "US consumption, on GDP and income": (macro["realcons"], macro[["realgdp", "realdpi"]], 8),
        "air passengers, which trend": (_monthly("AirPassengers", "1949"), None, 12),
    }
    for name, (y, X, n) in cases.items():
        starts = range(48, len(y) - n + 1, n)
        hits = warned = 0
        for start in starts:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = dlm.causal_impact(y[: start + n], y.index[start], controls=X, random_seed=0)
            row = fit.summary().loc["average"]
            if row["lower"] <= 0 <= row["upper"]:
                hits += 1
            if caught:
                warned += 1
        yield [name, str(n), str(len(starts)), str(hits), str(warned)]


def seat_belt_rows() -> Iterator[Row]:
    y = _monthly("UKDriverDeaths", "1969")
    X = np.log(series.table("datasets", "Seatbelts")[["PetrolPrice"]]).set_axis(y.index)
    row = dlm.causal_impact(y, "1983-02", controls=X, random_seed=0).summary().loc["average"]
    yield ["`causal_impact`", *(f"{x:.3f}" for x in row.iloc[:3])]
    with pm.Model():
        sd = pm.HalfNormal("sd", 0.2, shape=2)
        parts = dlm.Level(sd[0] ** 2) + dlm.Seasonal(12, 0) + dlm.Regression(X)
        dlm.Structural("y", parts + dlm.Intervention("1983-02"), sd[1] ** 2, observed=y)
        fit = pm.sample(step=dlm.Auto(), chains=2, cores=1, random_seed=0, progressbar=False)
        law = dlm.sample_states(fit, random_seed=0).sel(state="intervention")[..., -1].to_numpy()
    yield ["`Intervention`", *(f"{x:.3f}" for x in (law.mean(), *np.quantile(law, [0.025, 0.975])))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument(
        "--peer",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", "PYTHON", "STUDIES"),
        help="a function of impact_peers.py, a Python that has its package, and how many to run",
    )
    parser.add_argument("--without-peers", action="store_true", help="drop the peers' table")
    options = parser.parse_args()
    if not (options.peer or options.without_peers):
        parser.error("give --peer, or --without-peers to drop the peers' table from the page")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    _ours(0)  # loads the kernels before the workers fork
    with get_context("fork").Pool(2) as pool:
        ours = pd.DataFrame(pool.map(_ours, range(options.studies), 5))
    simulated = f"""Default calls on simulated days: T = {T}, of which {T - START} follow the
    start, with noise of sd 1 and {CONTROLS} drifting controls, of which 2 matter. Half have a
    weekly season. The columns are for the 95% interval of the average effect, and the median warm
    time on one core. {ours["warned"].mean():.1%} of the calls warned. The level's prior was chosen
    on other simulations of this kind."""
    beside = "The first of the same studies. Each peer is told of the weekly season."
    placebo = """Placebo dates on real series, in logarithms: consecutive post-periods after the
    first 48 rows. A sound interval covers zero at about 95% of them."""
    belts = """The UK seat belt law's effect on log driver casualties, with the petrol price as a
    control. Commandeur and Koopman's estimate is −0.238."""
    columns = ["studies", "number", "covered", "median width", "seconds"]
    tables = [(simulated, columns, coverage_rows(ours))]
    if options.peer:
        tables.append((beside, ["package", *columns[1:]], peer_rows(ours, options.peer)))
    publish(
        "impact",
        "The effect of an intervention",
        *tables,
        (placebo, ["series", "rows after", "dates", "covered zero", "warned"], placebo_rows()),
        (belts, ["method", "mean", "2.5%", "97.5%"], seat_belt_rows()),
        script=f"impact --studies {options.studies}",
        may_drop_tables=options.without_peers,
    )


if __name__ == "__main__":
    main()
