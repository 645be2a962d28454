"""The questions that the published study of interweaving left open."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
from study import (
    MEASURES,
    SAMPLERS,
    is_full,
    local_level,
    publish,
    run_all,
    with_ratio_labels,
    worst,
)

import pymc_dlm as dlm

RATIOS = (0.01, 0.1, 1.0, 10.0, 100.0)
NAMES = [
    "StateSampler",
    "DistErrorGIS",
    "StateErrorGIS",
    "PartialCIS V",
    "JointDistErrorGIS",
    "Collapsed",
]
# The eigenvalues of V⁻¹W. Several pairs share a determinant, which tells the two theories apart.
EIGENVALUES = [
    (0.01, 0.01),
    (1e-4, 1),
    (0.01, 1),
    (1, 1),
    (0.1, 10),
    (0.01, 100),
    (1, 100),
    (1, 1e4),
    (100, 100),
]


def two_series(eigenvalues: tuple[float, float], seed: int, draws: int) -> pd.DataFrame:
    """Two correlated random walks plus correlated noise, with inverse Wishart priors."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky([[1, 0.5], [0.5, 1]])
    rotation = np.linalg.qr(rng.normal(size=(2, 2))).Q
    drift = root @ rotation * np.sqrt(eigenvalues)
    levels = (rng.normal(size=(100, 2)) @ drift.T).cumsum(0)
    y = levels + rng.normal(size=(100, 2)) @ root.T
    with pm.Model():
        V = dlm.InverseWishart("V", 11, 8 * root @ root.T, initval=root @ root.T)
        W = dlm.InverseWishart("W", 11, 8 * drift @ drift.T, initval=drift @ drift.T)
        dlm.DLM("y", np.eye(2), np.eye(2), V, W, observed=y)
        # Each variance along the eigenvectors, so that a small one is not hidden by a large one.
        basis = np.linalg.inv(drift)
        for name, cov in (("V_along", V), ("W_along", W)):
            pm.Deterministic(name, (basis @ cov @ basis.T).diagonal())
        names = ["StateSampler", "DistSampler", "ErrorSampler", "DistErrorGIS", "Collapsed"]
        options = {"draws": draws, "tune": 500, "chains": 1, "random_seed": seed}
        steps = {name: SAMPLERS[name] for name in names}
        table = dlm.compare_steps(steps, var_names=["V_along", "W_along"], **options)
    labels = {
        "eigenvalues": "{:g}, {:g}".format(*eigenvalues),
        "determinant": f"{np.prod(eigenvalues):g}",
    }
    return table.reset_index().assign(seed=seed, **labels)


def ratio_table(results: pd.DataFrame, a: str, b: str) -> pd.DataFrame:
    """a ÷ b in the smaller ESP and the smaller ESS per second, by T and W/V."""
    tables = {}
    for column, label in MEASURES.items():
        values = worst(results, column, ["step", "T", "ratio"])
        tables[label] = (values[a] / values[b]).unstack()
    return with_ratio_labels(pd.concat(tables, names=["ratio of"]))


if __name__ == "__main__":
    full = is_full(__doc__)
    seeds = 5 if full else 1
    draws = 8000 if full else 2000
    ratios = RATIOS if full else RATIOS[::2]

    level_jobs = [
        partial(local_level, T=T, V=1.0, W=W, seed=seed, names=NAMES, draws=draws)
        for T, W, seed in product([10, 30, 100, 1000], ratios, range(seeds))
    ]
    results = run_all(level_jobs)
    long = results[results["T"] >= 100]
    smaller_esp = worst(long, "esp", ["T", "step", "ratio"]).unstack()

    pair_jobs = [
        partial(two_series, eigenvalues, seed=seed, draws=draws // 2)
        for eigenvalues, seed in product(EIGENVALUES, range(seeds))
    ]
    pairs = run_all(pair_jobs)
    keys = ["determinant", "eigenvalues", "step"]
    smallest = pairs.groupby([*keys, "seed"], sort=False)["esp"].min()
    publish(
        "questions",
        "The open questions",
        f"""The setting is that of [the mixing study](mixing.md), with V = 1 and {draws:,} draws.
        Each figure is from medians over {seeds} series of the smaller value for V and W.""",
        "## Partial CIS for V ÷ State-Error GIS",
        ratio_table(long, "PartialCIS V", "StateErrorGIS"),
        "## Joint Metropolis ÷ Dist-Error GIS",
        ratio_table(long, "JointDistErrorGIS", "DistErrorGIS"),
        "## Collapsed and Dist-Error GIS",
        "The smaller ESP, and then Collapsed ÷ Dist-Error GIS.",
        with_ratio_labels(smaller_esp.query("step in ['DistErrorGIS', 'Collapsed']")),
        ratio_table(long, "Collapsed", "DistErrorGIS"),
        "## Dist-Error GIS ÷ the state sampler",
        ratio_table(results, "DistErrorGIS", "StateSampler"),
        "## Full covariances",
        f"""Two series with T = 100, priors IW(11, 8 × truth) and {draws // 2:,} draws. The
        smallest ESP of the variances along the eigenvectors of V⁻¹W, by its determinant and
        eigenvalues.""",
        smallest.groupby(keys, sort=False).median().unstack(sort=False),
        full=full,
    )
