"""One latent factor behind three US growth rates: y = A + B s + u, with s_t = φ s_{t−1} + ε."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_dlm as dlm

if __name__ == "__main__":
    growth = 100 * np.log(dlm.datasets.macro()[["realcons", "realinv", "realdpi"]]).diff()

    with pm.Model(coords={"column": growth.columns, "other": growth.columns[1:]}):
        A = pm.Normal("A", 0, 2, dims="column")
        # Fixing the first loading at 1 gives the factor its scale and its sign.
        B = pt.concatenate([[1.0], pm.Normal("B", 0, 5, dims="other")])
        phi = pm.Uniform("phi", -1, 1)
        V = pm.HalfNormal("noise", 5, dims="column") ** 2
        W = pm.HalfNormal("shock", 1) ** 2
        dlm.DLM("growth", F=B[:, None], G=phi, V=V, W=W, A=A, C0="stationary", observed=growth)

        gibbs = pm.sample(step=[dlm.CoefficientGibbs(), dlm.StateDistGIS()], random_seed=1)
        auto = pm.sample(step=dlm.Auto(), random_seed=1)

    print(az.summary(gibbs), az.summary(auto), sep="\n\n")
