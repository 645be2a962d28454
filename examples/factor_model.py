"""US quarterly data: one factor behind five series, and a VAR with its responses."""

import numpy as np
import pymc as pm

import pymc_dlm as dlm

if __name__ == "__main__":
    macro = dlm.datasets.macro()
    growth = 100 * np.log(macro[["realcons", "realinv", "realdpi", "realgovt"]]).diff()
    growth["unemp"] = macro["unemp"].diff()

    with pm.Model():
        dlm.DynamicFactor("growth", 1, observed=growth)
        idata = pm.sample(step=dlm.Auto(), random_seed=1)
        aligned = dlm.factors(idata, random_seed=1)

    print("The share of each column's variance that the factor explains:")
    print(aligned["explained"].mean(("chain", "draw")).to_pandas().round(2), end="\n\n")

    with pm.Model():
        dlm.VAR("rates", 2, observed=macro[["infl", "unemp", "tbilrate"]])
        idata = pm.sample(step=dlm.Auto(), random_seed=1)
        responses = dlm.impulse_responses(idata, 8)

    print("The median responses to a shock in the interest rate, by quarter:")
    print(responses.sel(shock="tbilrate").median(("chain", "draw")).to_pandas().round(2))
