"""The models behind the saved fits, written with the interface of release d6dcb3c alone."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

FLOW = dlm.datasets.nile()[20:40]
MACRO = dlm.datasets.macro()[:20]


def variances():
    return pm.InverseGamma("V", 5, 6e4), pm.InverseGamma("W", 5, 6e3)


def level():
    dlm.LocalLevel("flow", *variances(), observed=FLOW.drop(1895).reindex(FLOW.index))


def path():
    days = pd.date_range("2024-03-20", periods=20, tz="Europe/Paris")
    dlm.LocalLevel("flow", *variances(), observed=FLOW.set_axis(days), states="level")


def censored():
    dlm.LocalLevel("flow", *variances(), observed=FLOW.clip(upper=1200), upper=1200)


def batch():
    y = pd.DataFrame({"early": FLOW, "late": FLOW.shift(3)})
    dlm.LocalLevel("flow", *variances(), observed=y)


def structural():
    sd, phi = pm.HalfNormal("sd", 1, shape=3), pm.Uniform("phi", -1, 1)
    parts = dlm.Trend(sd[0] ** 2, 0) + dlm.Seasonal(4, 0) + dlm.AR(phi, sd[1] ** 2)
    parts += dlm.Regression(MACRO[["unemp"]], C0=1)
    y = MACRO["infl"]
    dlm.Structural("inflation", parts, sd[2] ** 2, observed=y, states="theta")


def columns():
    V, W = dlm.InverseWishart("V", 4, np.eye(2)), pm.HalfNormal("W", shape=2)
    dlm.DLM("rates", np.eye(2), np.eye(2), V, W, observed=MACRO[["infl", "tbilrate"]])


MODELS = {f.__name__: f for f in (level, path, censored, batch, structural, columns)}
FUTURES = {"structural": {"regression": np.ones(3)}}
