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
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm
from benchmarks import series
from benchmarks.pages import publish

T, START, CONTROLS, EFFECT = 200, 170, 10, 2.0
LEVEL_SDS = (0.0, 0.03, 0.1, 0.3)
_PEER = Path(__file__).with_name("impact_peers.py")


def study(seed: int) -> tuple[pd.Series, pd.DataFrame, float]:
    """Daily data, ten controls of which two matter, and the true effect."""
    rng, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=T)
    X = rng.normal(size=(T, CONTROLS)) + rng.normal(0, 0.1, (T, CONTROLS)).cumsum(0)
    y = 50 + X[:, :2] @ rng.normal(size=2) + rng.normal(size=T)
    y += rng.normal(0, LEVEL_SDS[seed % 4], T).cumsum()
    y += rng.normal(0, 2, 7)[days.day_of_week] * (seed // 4 % 2)
    effect = EFFECT * (seed // 8 % 2)
    return pd.Series(y + effect * (np.arange(T) >= START), days), pd.DataFrame(X, days), effect


def _ours(seed: int) -> list[float]:
    """The interval, the seconds, and whether it warned."""
    y, X, _ = study(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = perf_counter()
        row = dlm.causal_impact(y, y.index[START], controls=X, random_seed=seed).summary().iloc[0]
    warned = any(str(x.message).startswith("The ") for x in caught)
    return [row["lower"], row["upper"], perf_counter() - began, warned]


def _peer(python: str, name: str, n: int) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "studies.pickle")
        tables = [np.column_stack(study(seed)[:2]).tolist() for seed in range(n)]
        path.write_bytes(pickle.dumps((START, tables)))
        subprocess.run([python, _PEER, name, path], check=True, capture_output=True)
        return np.array(pickle.loads(path.read_bytes()))


def _row(title: str, found: Any, chosen: Any = slice(None)) -> list[str]:
    truth = np.array([study(seed)[2] for seed in range(len(found))])[chosen]
    lower, upper, seconds = found[chosen, :3].T
    covered = ((lower <= truth) & (truth <= upper)).mean()
    width = np.median(upper - lower)
    return [title, str(len(truth)), f"{covered:.1%}", f"{width:.2f}", f"{np.median(seconds):.2f}"]


def coverage_rows(found: Any) -> Iterator[list[str]]:
    seeds = np.arange(len(found))
    yield _row("all", found)
    for k, title in enumerate(("no effect", f"an effect of {EFFECT:g}")):
        yield _row(title, found, seeds // 8 % 2 == k)
    for k, sd in enumerate(LEVEL_SDS):
        yield _row(f"level's sd {sd:g}", found, seeds % 4 == k)


def _monthly(name: str, first: str) -> pd.Series:
    y = np.log(series.values("datasets", name))
    return pd.Series(y, pd.date_range(first, periods=len(y), freq="MS"))


def placebo_rows() -> Iterator[list[str]]:
    belts, macro = (
        series.table("datasets", "Seatbelts"),
        np.log(dlm.datasets.macro()[["realgdp", "realcons", "realdpi"]]),
    )
    drivers = _monthly("UKDriverDeaths", "1969")
    controls = np.log(belts[["rear", "PetrolPrice", "kms"]]).set_axis(drivers.index)
    cases = {
        "UK drivers before the law, 3 controls": (drivers[:"1983-01"], controls, 12),
        "Nottingham temperatures": (_monthly("nottem", "1920"), None, 12),
        "US consumption, on GDP and income": (macro["realcons"], macro[["realgdp", "realdpi"]], 8),
        "air passengers, which trend": (_monthly("AirPassengers", "1949"), None, 12),
    }
    for name, (y, X, n) in cases.items():
        starts, hits, warned = range(48, len(y) - n + 1, n), 0, 0
        for start in starts:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = dlm.causal_impact(y[: start + n], y.index[start], controls=X, random_seed=0)
            row = found.summary().loc["average"]
            hits, warned = hits + (row["lower"] <= 0 <= row["upper"]), warned + bool(caught)
        yield [name, str(n), str(len(starts)), str(hits), str(warned)]


def seat_belt_rows() -> Iterator[list[str]]:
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
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument(
        "--peer",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", "PYTHON", "STUDIES"),
        help="a function of impact_peers.py, a Python that has its package, and how many to run",
    )
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    _ours(0)
    with get_context("fork").Pool(2) as pool:
        found = np.array(pool.map(_ours, range(options.studies), 5))
        peers = pool.starmap(_peer, [(python, name, int(n)) for name, python, n in options.peer], 1)
    compared = []
    for (name, _, n), own in zip(options.peer, peers, strict=True):
        compared += [
            _row(f"`{name.replace('_', '-')}`", own),
            _row("ours, on the same", found[: int(n)]),
        ]
    simulated = f"""Default calls on simulated days: T = {T}, of which {T - START} follow the start,
    with noise of sd 1 and {CONTROLS} drifting controls, of which 2 matter. Half have a weekly
    season. The columns are for the 95% interval of the average effect, and the median warm time on
    one core. {found[:, 3].mean():.1%} of the calls warned."""
    beside = "The first of the same studies. Each peer is told of the weekly season."
    placebo = """Placebo dates on real series, in logarithms: consecutive post-periods after the
    first 48 rows. A sound interval covers zero at about 95% of them."""
    belts = """The UK seat belt law's effect on log driver casualties, with the petrol price as a
    control. Commandeur and Koopman's estimate is −0.238."""
    columns = ["studies", "number", "covered", "median width", "seconds"]
    publish(
        "impact",
        "The effect of an intervention",
        (simulated, columns, coverage_rows(found)),
        *[(beside, ["package", *columns[1:]], compared)] * bool(compared),
        (placebo, ["series", "rows after", "dates", "covered zero", "warned"], placebo_rows()),
        (belts, ["method", "mean", "2.5%", "97.5%"], seat_belt_rows()),
    )


if __name__ == "__main__":
    main()
