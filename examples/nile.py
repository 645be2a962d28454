"""The Nile's level: the state sampler beside Dist-Error GIS, and a picture with a forecast."""

import sys
from pathlib import Path

import arviz as az
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

if __name__ == "__main__":
    with pm.Model():
        V = pm.InverseGamma("V", 5, 4 * 15_000)
        W = pm.InverseGamma("W", 5, 4 * 1_500)
        dlm.LocalLevel("flow", V=V, W=W, observed=dlm.datasets.nile())
        # One sweep a draw shows how each mixes. The default makes more, and both then do well.
        fits = {}
        for sampler in (dlm.StateSampler, dlm.DistErrorGIS):
            step = sampler(sweeps=1)
            fits[sampler.__name__] = pm.sample(5000, step=step, random_seed=1, progressbar=False)
        ax = dlm.plot_forecast(fits["DistErrorGIS"], 20, draws=2000, random_seed=1)

    summaries = {name: az.summary(idata, round_to=2).T for name, idata in fits.items()}
    print(pd.concat(summaries, axis=1).to_string())

    picture = Path(sys.argv[1] if len(sys.argv) > 1 else "output/nile.png")
    picture.parent.mkdir(exist_ok=True)
    ax.figure.savefig(picture, dpi=110)
    print(f"Saved {picture}")
