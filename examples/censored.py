"""Censored data: a level seen through a gauge that tops out, and a Tobit regression."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

if __name__ == "__main__":
    gauge = dlm.datasets.nile().clip(upper=1100)
    with pm.Model():
        V = pm.InverseGamma("V", 5, 4 * 15_000)
        W = pm.InverseGamma("W", 5, 4 * 1_500)
        dlm.LocalLevel("flow", V, W, observed=gauge, upper=1100)
        idata = pm.sample(step=dlm.Auto(), random_seed=1)
    print(az.summary(idata, var_names=["V", "W"]))
    excess = idata.posterior["flow_excess"].mean()
    print(f"The censored flows were {excess:.0f} above the limit on average.")

    rng = np.random.default_rng(1)
    X = pd.DataFrame({"intercept": 1.0, "x": rng.normal(size=200)})
    y = (X @ [0.5, 2.0] + rng.normal(size=200)).clip(lower=0)
    with pm.Model():
        V = pm.HalfNormal("noise", 3) ** 2
        dlm.Structural("y", dlm.Regression(X, C0=100), V, observed=y, lower=0)
        idata = pm.sample(step=dlm.Auto(), random_seed=1)
        coefficients = dlm.sample_states(idata, random_seed=1).isel(time=-1, drop=True)
    print("Tobit coefficients, simulated as 0.5 and 2:")
    print(coefficients.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas().T)
