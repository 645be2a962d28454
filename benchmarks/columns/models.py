"""Models of many columns, and the quantities that their data identify."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_dlm as dlm
from benchmarks.priors import Array

Draws = dict[str, Array]  # each of shape (chain, draw, ...)

BY_HAND = """"By hand" is a `DLM` of the standardised columns with W = I, a stationary start,
N(0, 1) priors on A and F, N(0, 0.5²) on G, and inverse gamma (2, 0.5) on V."""


def factor(table: pd.DataFrame, k: int, **options: Any) -> pm.Model:
    """Return a `DynamicFactor`."""
    with pm.Model() as model:
        dlm.DynamicFactor("y", k, observed=table, **options)
    return model


def factor_by_hand(table: pd.DataFrame, k: int) -> pm.Model:
    """Return a factor model as a `DLM`, whose variables are named as those of `factor` are."""
    m = table.shape[1]
    with pm.Model() as model:
        A = pm.Normal("y_mean", shape=m)
        F = pm.Normal("y_loadings", shape=(m, k))
        G = pm.Normal("y_phi", 0, 0.5, shape=(k, k))
        V = pm.InverseGamma("y_V", 2, 0.5, shape=m)
        scaled = (table - table.mean()) / table.std()
        dlm.DLM("y", F, G, V, np.eye(k), A=A, C0="stationary", observed=scaled)
    return model


def autoregression(table: pd.DataFrame, lags: int, **options: Any) -> pm.Model:
    """Return a `VAR`."""
    with pm.Model() as model:
        dlm.VAR("y", lags, observed=table, **options)
    return model


def draws_of(idata: xr.DataTree) -> Draws:
    """Return the posterior's arrays, without the series' name in front of theirs."""
    return {name.removeprefix("y_"): x.to_numpy() for name, x in idata.posterior.data_vars.items()}


def _companion(phi: Array, k: int) -> Array:
    """Return the transition matrices, from phi of shape (chain, draw, [lag], k, k)."""
    by_lag = phi.reshape(*phi.shape[:2], -1, k, k)
    p = by_lag.shape[2] * k
    G = np.zeros((*phi.shape[:2], p, p))
    G[..., :k, :] = by_lag.swapaxes(2, 3).reshape(*phi.shape[:2], k, p)
    G[..., k:, :-k] = np.eye(p - k)
    return G


def _stationary_covariance(G: Array, W: Array) -> Array:
    """Solve C = G C G' + W for the first k states, which are those that W drives."""
    k, p = W.shape[-1], G.shape[-1]
    shocks = np.zeros_like(G)
    shocks[..., :k, :k] = W
    products = np.einsum("...ij,...kl->...ikjl", G, G).reshape(*G.shape[:2], p * p, p * p)
    C = np.linalg.solve(np.eye(p * p) - products, shocks.reshape(*G.shape[:2], p * p, 1))
    return C.reshape(G.shape)[..., :k, :k]


def factor_invariants(draws: Draws) -> Draws:
    """Return what no change of the factors' basis alters. W is I unless it is among the draws."""
    F = draws["loadings"]
    k = F.shape[-1]
    G = _companion(draws["phi"], k)
    C = _stationary_covariance(G, draws.get("W", np.eye(k)))
    return {
        **{name: draws[name] for name in ("mean", "V", "rho") if name in draws},
        "common variance": ((F @ C) * F).sum(-1),
        "trace": np.trace(G, axis1=-2, axis2=-1),
        "determinant": np.linalg.det(G),
    }


def common_component(idata: xr.DataTree, model: pm.Model, columns: list[str]) -> Array:
    """Return draws of the columns' means plus the factors' part, (chain, draw, time, column)."""
    parts = dlm.decompose(idata, columns=columns, model=model, random_seed=0, progressbar=False)
    return (parts["fitted"] - parts.get("errors", 0)).to_numpy()
