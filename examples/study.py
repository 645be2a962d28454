"""What the three studies share: their command line, the published setting, and their pages."""

import argparse
import logging
import platform
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

logging.getLogger("pymc").setLevel(logging.ERROR)

_NAMES = """StateSampler DistSampler ErrorSampler WronglyScaledDistSampler WronglyScaledErrorSampler
StateDistGIS StateErrorGIS DistErrorGIS TripleGIS MarginalGIS JointDistErrorGIS StateDistAlt
StateErrorAlt DistErrorAlt TripleAlt DoubleSmoother FullCIS"""
SAMPLERS: dict[str, Any] = {
    **{name: partial(getattr(dlm, name), sweeps=1) for name in _NAMES.split()},
    **{f"PartialCIS {x}": partial(dlm.PartialCIS, interweave=x, sweeps=1) for x in "WV"},
    "Collapsed": partial(dlm.Collapsed, sweeps=1),
}


def is_full(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run in full, and write to the manual")
    return parser.parse_args().full


def folder(full: bool) -> Path:
    path = Path(__file__).parent.parent / "docs" / "results" if full else Path("output")
    path.mkdir(exist_ok=True)
    return path


def local_level(
    T: int,
    V: float,
    W: float,
    seed: int,
    names: Iterable[str],
    draws: int,
    prior: str = "published",
) -> pd.DataFrame:
    """Compare samplers on one simulated series, started at the truth.

    The "published" priors are IG(5, 4 × truth), the "vague" ones IG(0.1, 0.1 × truth), and
    "V known" has the published one for W.
    """
    rng = np.random.default_rng([T, seed])
    y = rng.normal(0, np.sqrt(W), T).cumsum() + rng.normal(0, np.sqrt(V), T)
    shape, scale = (0.1, 0.1) if prior == "vague" else (5, 4)
    with pm.Model():
        noise = V if prior == "V known" else pm.InverseGamma("V", shape, scale * V, initval=V)
        drift = pm.InverseGamma("W", shape, scale * W, initval=W)
        dlm.LocalLevel("y", noise, drift, C0=1e7, observed=y)
        steps = {name: SAMPLERS[name] for name in names}
        table = dlm.compare_steps(steps, draws=draws, tune=500, chains=1, random_seed=seed)
    ratio = float(f"{W / V:.1g}")
    return table.reset_index().assign(T=T, V=V, W=W, ratio=ratio, seed=seed, prior=prior)


def run_all(function: Callable[..., pd.DataFrame], jobs: list[tuple[Any, ...]]) -> pd.DataFrame:
    """Run the jobs on all cores, the first alone so that its kernels are compiled once."""
    first = function(*jobs[0])
    with ProcessPoolExecutor() as pool:
        return pd.concat([first, *pool.map(function, *zip(*jobs[1:], strict=True))])


def worst(results: pd.DataFrame, column: str, by: list[str]) -> pd.Series:
    """The median over series of the smaller value for V and W."""
    keys = dict.fromkeys([*by, "step", "T", "V", "W", "seed"])
    return results.groupby(list(keys), sort=False)[column].min().groupby(by, sort=False).median()


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{float(f'{value:.2g}'):,g}" if value < 1e6 else f"{float(f'{value:.2g}'):,.0f}"
    return str(value)


def _markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in rows)


def _commit() -> str:
    """Name the commit of this checkout, and say so if the code differs from it."""
    git = partial(subprocess.run, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    try:
        commit = git(["git", "rev-parse", "--short", "HEAD"], check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"
    changes = git(["git", "status", "--porcelain", "pymc_dlm", "examples"], check=True).stdout
    return f"commit `{commit}` with uncommitted changes" if changes else f"commit `{commit}`"


def publish(name: str, full: bool, title: str, *parts: str | pd.DataFrame) -> None:
    """Write and print a page of paragraphs and tables."""
    command = f"python examples/study_{name}.py{' --full' * full}"
    where = f"{platform.machine()} with PyMC {pm.__version__}"
    source = f"Written by `{command}` at {_commit()}, on {where}."
    blocks = [
        fill(" ".join(part.split()), 100) if isinstance(part, str) else _markdown(part)
        for part in (f"# {title}", source, *parts)
    ]
    page = "\n\n".join(blocks) + "\n"
    (folder(full) / f"{name}.md").write_text(page, encoding="utf-8")
    print(page)
