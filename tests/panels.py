"""Small tables of many columns, for the tests of DynamicFactor and VAR."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.signal import lfilter

MONTHS = pd.date_range("2000-01", periods=200, freq="MS")


def panel(m, T=60, seed=0):
    """Monthly columns "a", "b", ... that share one autoregressive factor."""
    rng = np.random.default_rng(seed)
    factor = lfilter([1], [1, -0.6], rng.normal(size=T))
    values = np.outer(factor, rng.uniform(0.5, 1.5, m)) + rng.normal(size=(T, m))
    return pd.DataFrame(values, MONTHS[:T], [chr(ord("a") + i) for i in range(m)])


def every_third(data, column, first=2):
    """The table, with one column kept only in every third row."""
    return data.assign(**{column: data[column].where(np.arange(len(data)) % 3 == first)})


def model_of(distribution, *arguments, **options):
    with pm.Model() as model:
        distribution("y", *arguments, **options)
    return model
