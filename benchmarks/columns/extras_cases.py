"""The rows that `benchmarks.multivariate` measures beside pymc-extras."""

import subprocess
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks import machine
from benchmarks.columns import models, panels, runs
from benchmarks.columns.models import Draws
from benchmarks.columns.runs import Effort
from benchmarks.diagnostics import summarise
from benchmarks.pages import Row, figure
from benchmarks.results import Trial


def _their_run(name: str, table: pd.DataFrame, seconds: float, python: str) -> Draws:
    """Return the draws, and the costs of the run."""
    with TemporaryDirectory() as folder:
        np.save(Path(folder, "data.npy"), table.to_numpy())
        command = [python, "-m", "benchmarks.samplers.extras_columns", name, str(seconds), folder]
        subprocess.run(command, cwd=machine.ROOT, check=True)
        with np.load(Path(folder, "run.npz")) as run:
            return dict(run)


def _rate(trial: Trial) -> str:
    return figure(trial.rate) if trial.summary.trusted else f"< {figure(trial.rate)}"


def _row(title: str, ours: Trial, theirs: Draws, run: Draws) -> Row:
    seconds = float(run["seconds"])
    peer = Trial(summarise(theirs), seconds, free_seconds=float(run["tuning_seconds"]))
    ratio = figure(ours.rate / peer.rate) if ours.summary.trusted else ""
    if ratio and not peer.summary.trusted:
        ratio = f"> {ratio}"
    # A run may be stopped within its first draw.
    iterations, gradients = int(run["iterations"]), int(run["gradients"])
    costs = [figure(1000 * seconds / n) if n else "" for n in (gradients, iterations)]
    counts = [figure(seconds), f"{peer.summary.draws:,}"]
    return [title, _rate(ours), _rate(peer), ratio, *counts, *costs]


def factor(effort: Effort, python: str) -> list[Row]:
    """Compare one factor behind 20 series."""
    table = panels.standardised(panels.fred(20))
    build = partial(models.factor, table, 1, mean=0)
    runs.warm_up(build)
    fit = runs.sample(build, effort)
    ours = Trial(summarise(models.factor_invariants(models.draws_of(fit.idata))), fit.seconds)
    run = _their_run("factor", table, effort.peer_seconds, python)
    theirs = {"loadings": run["loadings"], "phi": run["phi"], "V": run["sd"] ** 2}
    if run["phi"].size:
        theirs = models.factor_invariants(theirs)
    return [_row("20 series, 1 factor", ours, theirs, run)]


def _var_parameters(draws: Draws) -> Draws:
    chains, length, m = draws["W"].shape[:3]
    return {
        "intercept": draws["intercept"].reshape(chains, length, m),
        "phi": draws["phi"].reshape(chains, length, 2 * m * m),
        "W": draws["W"],
    }


def var(effort: Effort, python: str) -> list[Row]:
    """Compare a VAR(2) of 7 series."""
    table = panels.standardised(panels.small_var())
    build = partial(models.autoregression, table, 2, tightness=0.2, persistence=0)
    runs.warm_up(build)
    fit = runs.sample(build, effort)
    ours = Trial(summarise(_var_parameters(models.draws_of(fit.idata))), fit.seconds)
    run = _their_run("VAR", table, effort.peer_seconds, python)
    return [_row("VAR(2) of 7 series", ours, _var_parameters(run), run)]
