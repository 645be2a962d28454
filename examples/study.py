"""What the three studies share: their command line, the published setting, and their pages."""

import argparse
import logging
import operator
import platform
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from textwrap import fill

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

logging.getLogger("pymc").setLevel(logging.ERROR)

ROOT = Path(__file__).parent.parent
# The measures of mixing, as columns of `compare_steps`, and their labels on a page.
MEASURES = {"esp": "ESP", "ess_per_second": "ESS/s"}

_NAMES = """StateSampler DistSampler ErrorSampler WronglyScaledDistSampler WronglyScaledErrorSampler
StateDistGIS StateErrorGIS DistErrorGIS TripleGIS MarginalGIS JointDistErrorGIS StateDistAlt
StateErrorAlt DistErrorAlt TripleAlt DoubleSmoother FullCIS"""
SAMPLERS: dict[str, Callable[[], dlm.Step]] = {
    **{name: partial(getattr(dlm, name), sweeps=1) for name in _NAMES.split()},
    "PartialCIS W": partial(dlm.PartialCIS, interweave="W", sweeps=1),
    "PartialCIS V": partial(dlm.PartialCIS, interweave="V", sweeps=1),
    "Collapsed": partial(dlm.Collapsed, sweeps=1),
}


def is_full(description: str | None) -> bool:
    """Whether the command line asks for the full study."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run in full, and write to the manual")
    return parser.parse_args().full


def folder(*, full: bool) -> Path:
    """Where a study writes: to the manual if it is the full one."""
    path = ROOT / "docs" / "results" if full else Path("output")
    path.mkdir(exist_ok=True)
    return path


def local_level(
    *,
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
    level = rng.normal(0, np.sqrt(W), T).cumsum()
    y = level + rng.normal(0, np.sqrt(V), T)
    shape, scale = (0.1, 0.1) if prior == "vague" else (5, 4)
    with pm.Model():
        noise = V if prior == "V known" else pm.InverseGamma("V", shape, scale * V, initval=V)
        drift = pm.InverseGamma("W", shape, scale * W, initval=W)
        dlm.LocalLevel("y", noise, drift, C0=1e7, observed=y)
        steps = {name: SAMPLERS[name] for name in names}
        table = dlm.compare_steps(steps, draws=draws, tune=500, chains=1, random_seed=seed)
    ratio = float(f"{W / V:.1g}")
    return table.reset_index().assign(T=T, V=V, W=W, ratio=ratio, seed=seed, prior=prior)


def run_all(jobs: list[Callable[[], pd.DataFrame]]) -> pd.DataFrame:
    """Run the jobs on all cores, the first alone so that its kernels are compiled once."""
    first = jobs[0]()
    with ProcessPoolExecutor() as pool:
        others = pool.map(operator.call, jobs[1:])
        return pd.concat([first, *others])


def worst(results: pd.DataFrame, column: str, by: list[str]) -> pd.Series:
    """The median over series of the smaller value for V and W."""
    one_run = list(dict.fromkeys([*by, "step", "T", "V", "W", "seed"]))
    smaller = results.groupby(one_run, sort=False)[column].min()
    return smaller.groupby(by, sort=False).median()


def with_ratio_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Label the columns of a table that has one for each W/V."""
    return table.rename(columns="W/V = {:g}".format)


def _cell(value: object) -> str:
    """A table's entry, with two significant digits if it is a float."""
    if not isinstance(value, float | np.floating):
        return str(value)
    rounded = float(f"{value:.2g}")
    return f"{rounded:,g}" if value < 1e6 else f"{rounded:,.0f}"


def _markdown(part: str | pd.DataFrame) -> str:
    """A wrapped paragraph, or a table."""
    if isinstance(part, str):
        return fill(" ".join(part.split()), 100)
    table = part.reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in rows)


def _commit() -> str:
    """Name the commit of this checkout, and say so if the code differs from it."""
    git = partial(subprocess.run, cwd=ROOT, capture_output=True, text=True)
    try:
        commit = git(["git", "rev-parse", "--short", "HEAD"], check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"
    changes = git(["git", "status", "--porcelain", "pymc_dlm", "examples"], check=True).stdout
    return f"commit `{commit}` with uncommitted changes" if changes else f"commit `{commit}`"


def publish(name: str, title: str, *parts: str | pd.DataFrame, full: bool) -> None:
    """Write and print a page of paragraphs and tables."""
    command = f"python examples/study_{name}.py"
    if full:
        command += " --full"
    where = f"{platform.machine()} with PyMC {pm.__version__}"
    source = f"Written by `{command}` at {_commit()}, on {where}."
    blocks = [f"# {title}", source, *parts]
    page = "\n\n".join(map(_markdown, blocks)) + "\n"
    (folder(full=full) / f"{name}.md").write_text(page, encoding="utf-8")
    print(page)
