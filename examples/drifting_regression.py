"""Okun's law in US data: how much unemployment falls with growth, as a coefficient that drifts."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_dlm as dlm

if __name__ == "__main__":
    macro = dlm.datasets.macro()
    growth = 100 * np.log(macro["realgdp"]).diff().rename("growth")
    change = macro["unemp"].diff()

    with pm.Model():
        noise = pm.HalfNormal("noise", 0.5)
        drift = pm.HalfNormal("drift", 0.05, shape=2)
        parts = dlm.Level(drift[0] ** 2) + dlm.Regression(growth, W=drift[1] ** 2)
        dlm.Structural("unemployment", parts, V=noise**2, observed=change)
        idata = pm.sample(step=dlm.Auto(), random_seed=1)
        slope = dlm.sample_states(idata, random_seed=1).sel(state="growth")

    print(az.summary(idata))
    quantiles = slope.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas().T
    print(quantiles.iloc[1::40])  # one quarter from each decade
