"""Many series: in one model under a hierarchical prior, then as separate fits on Dask."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from dask.distributed import Client, LocalCluster

import pymc_dlm as dlm


def build(y: pd.Series) -> pm.Model:
    with pm.Model() as model:
        dlm.LocalLevel("y", pm.HalfNormal("V", 3), pm.HalfNormal("W", 3), observed=y)
    return model


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    W_true = np.exp(rng.normal(-1, 0.7, size=40))
    walks = rng.normal(0, np.sqrt(W_true), (120, 40)).cumsum(0)
    dates = pd.date_range("2015", periods=120, freq="MS")
    sales = pd.DataFrame(walks + rng.normal(size=walks.shape), dates).add_prefix("shop ")

    with pm.Model(coords={"series": sales.columns}):
        centre = pm.Normal("centre", 0, 2)
        spread = pm.HalfNormal("spread", 1)
        W = pm.LogNormal("W", centre, spread, dims="series")
        dlm.LocalLevel("sales", pm.HalfNormal("V", 3), W, observed=sales)
        idata = pm.sample(step=dlm.Auto(), random_seed=1)
    print("Simulated with centre -1, spread 0.7 and V 1:")
    print(az.summary(idata, var_names=["centre", "spread", "V"]))

    # Without client=, fit_many uses this machine's cores.
    with LocalCluster(n_workers=2, dashboard_address=None) as cluster, Client(cluster) as client:
        fits = dlm.fit_many(build, sales, random_seed=1, client=client)
    print(fits.posterior.mean(("chain", "draw")).to_pandas().head())
    print(f"Failed: {fits.failed}")
