"""Stochastic volatility of US growth, which fell in the mid-1980s."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_dlm as dlm

if __name__ == "__main__":
    growth = 100 * np.log(dlm.datasets.macro()["realgdp"]).diff().dropna()
    centred = growth - growth.mean()

    with pm.Model():
        mu = pm.Normal("mu", 0, 3)
        sigma = pm.HalfNormal("sigma", 1)
        phi = pm.Deterministic("phi", 2 * pm.Beta("persistence", 5, 1.5) - 1)
        family = dlm.families.Volatility()
        dlm.Structural("r", dlm.AR(phi, sigma**2), A=mu, family=family, observed=centred)
        idata = pm.sample(step=dlm.Auto(), random_seed=1)
        parts = dlm.decompose(idata, random_seed=1)

    print(az.summary(idata, var_names=["mu", "phi", "sigma"]))
    print("The standard deviation of quarterly growth, in percent, by decade:")
    scale = parts["response"].median(("chain", "draw")).to_series()
    decade = scale.index.year // 10 * 10
    print(scale.groupby(decade).mean().round(2))
