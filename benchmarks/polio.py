"""Monthly US polio cases, 1970 to 1983, with Zeger's (1988) regressors.

The counts are the Centers for Disease Control's, and in the public domain.
"""

import numpy as np
import pymc as pm

import pymc_dlm as dlm

_CASES = """
    0 1 0 0 1 3 9 2 3 5 3 5 2 2 0 1 0 1 3 3 2 1 1 5 0 3 1 0 1 4 0 0 1 6 14 1 1 0 0 1 1 1
    1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 0 2 0 1 0 1 0 0 1 2 0 0 1 2 0 3 1 1 0 2 0 4 0 2 1 1
    1 1 0 1 1 0 2 1 3 1 2 4 0 0 0 1 0 1 0 2 2 4 2 3 3 0 0 2 7 8 2 4 1 1 2 4 0 1 1 1 3 0
    0 0 0 1 0 1 1 0 0 0 0 0 1 2 0 2 0 0 0 1 0 1 0 1 0 2 0 0 1 2 0 1 0 0 0 1 2 1 0 1 3 6
"""


def polio_model() -> pm.Model:
    y = np.array(_CASES.split(), int)
    t = np.arange(len(y)) - 72
    waves = [f(2 * np.pi * t / period) for period in (12, 6) for f in (np.cos, np.sin)]
    with pm.Model() as model:
        parts = dlm.Regression(np.column_stack([1 + 0 * t, t / 1000, *waves]))
        parts += dlm.AR(pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma") ** 2)
        dlm.Structural("y", parts, family=dlm.families.Poisson(), observed=y)
    return model
