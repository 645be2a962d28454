"""nutpie on the factor model and the VAR of pymc-extras, which runs in its own environment.

Usage: ``python -m benchmarks.samplers.extras_columns MODEL SECONDS FOLDER``. It reads standardised
columns from data.npy in the folder, and writes run.npz there.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace.models.DFM import BayesianDynamicFactor
from pymc_extras.statespace.models.VARMAX import BayesianVARMAX
from statsmodels.tsa.api import VAR

from benchmarks.priors import InverseWishart
from benchmarks.samplers import SEED, nuts
from benchmarks.samplers.extras import TUNE

# The fastest filter, since the data have no gaps.
OPTIONS = {"filter_type": "convergent", "verbose": False}
LAGS = 2


def factor(data: pd.DataFrame) -> pm.Model:
    """Return one AR(1) factor with shocks of variance 1, starting at the principal component."""
    m = data.shape[1]
    variances, axes = np.linalg.eigh(data.corr())
    principal = axes[:, -1:] * np.sqrt(variances[-1])
    space = BayesianDynamicFactor(1, 1, endog_names=list(data.columns), **OPTIONS)
    with pm.Model(coords=space.coords) as model:
        pm.Normal("factor_loadings", shape=(m, 1), initval=principal)
        phi = pm.Uniform("factor_ar", -1, 1, shape=(1, 1))
        pm.HalfNormal("error_sigma", shape=m, initval=np.sqrt(1 - principal[:, 0] ** 2))
        pm.Deterministic("x0", pt.zeros(1))
        pm.Deterministic("P0", 1 / (1 - phi**2))
        space.build_statespace_graph(data)
    return model


def autoregression(data: pd.DataFrame) -> pm.Model:
    """Return a VAR under a Minnesota prior of fixed tightness, starting at least squares."""
    m = data.shape[1]
    start = VAR(data).fit(LAGS)
    space = BayesianVARMAX((LAGS, 0), list(data.columns), trend="c", **OPTIONS)
    sd = 0.2 / np.arange(1, LAGS + 1)[:, None]
    with pm.Model(coords=space.coords) as model:
        pm.Normal("trend_params", shape=(m, 1))
        pm.Normal("ar_params", 0, sd, shape=(m, LAGS, m), initval=start.coefs.swapaxes(0, 1))
        nuts.noise("state_cov", InverseWishart(m + 2, np.eye(m), start.sigma_u.to_numpy()))
        pm.Deterministic("x0", pt.zeros(m * LAGS))
        pm.Deterministic("P0", pt.eye(m * LAGS))
        space.build_statespace_graph(data)
    return model


# Each model, and its variables under the names that this package gives them.
MODELS = {
    "factor": (factor, {"factor_loadings": "loadings", "factor_ar": "phi", "error_sigma": "sd"}),
    "VAR": (autoregression, {"trend_params": "intercept", "ar_params": "phi", "state_cov": "W"}),
}


def main(name: str, seconds: str, folder: str) -> None:
    """Compile a model, sample until the time is up, and save the run."""
    build, names = MODELS[name]
    warnings.filterwarnings("ignore", "No time index|Found chain dimension|More chains")
    data = pd.DataFrame(np.load(Path(folder, "data.npy"))).add_prefix("column_")
    run = nuts.prepare(build(data), names, tune=TUNE)(float(seconds), SEED)
    np.savez(
        Path(folder, "run.npz"),
        seconds=run.seconds,
        tuning_seconds=run.tuning_seconds,
        gradients=run.gradients,
        iterations=run.iterations,
        **{ours: run.draws[theirs] for theirs, ours in names.items()},
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
