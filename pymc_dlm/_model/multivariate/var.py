"""A vector autoregression under a Minnesota prior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from ..._kernels.kalman.system import PROPER, System
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import Matrices, check_size, tensor, whole_number
from ..builder import add_to_model
from ..layout import Recipe
from ..own_variables import OwnVariables
from ..variable import SeriesDistribution
from .autoregressions import own_dynamics
from .coarse import CoarseLike
from .columns import read_columns
from .companion import lagged_names, padded, transition, unknown_entries
from .parameters import covariance_prior, given_array, given_covariance, refuse_options


class VAR(SeriesDistribution):
    """A vector autoregression with an intercept, under a Minnesota prior."""

    def __new__(
        cls,
        name: str,
        lags: int,
        *,
        coarse: CoarseLike | None = None,
        observed: TensorLike | None = None,
        tightness: TensorLike | None = None,
        dims: str | Sequence[str] | None = None,
        irregular: bool = False,
        **unknown: object,
    ) -> TensorVariable:
        refuse_options("VAR", unknown)
        lags = whole_number(lags, "lags")
        columns = read_columns("VAR", observed, coarse, dims, irregular)
        m, reach = columns.weights.shape
        depth = max(lags, reach)
        p = m * depth
        check_size(columns.T, m, p)
        dynamics = own_dynamics(columns, lags)
        sigma = dynamics.shock_sd
        own = OwnVariables(
            axes={
                "column": columns.labels,
                "lagged_column": columns.labels,
                "lag": pd.RangeIndex(1, lags + 1),
            }
        )
        if tightness is None:
            tightness = own.prior("tightness", pm.LogNormal.dist(np.log(0.2), 1.0))
        centre = np.zeros((lags, m, m))
        centre[0] = np.diag(dynamics.persistence)
        ratios = sigma[:, None] / sigma / np.arange(1, lags + 1)[:, None, None]
        own_first = np.zeros((lags, m, m))
        own_first[0] = np.eye(m)
        sd = tightness * ratios + 0.2 * own_first
        phi = own.prior("phi", pm.Normal.dist(centre, sd), "lag", "column", "lagged_column")
        totals = columns.weights.sum(axis=1)
        c = own.prior("centred_intercept", pm.Normal.dist(0, 3 * columns.sd / totals), "column")
        W = covariance_prior(own, m + 2, sigma**2, "column")
        F = np.zeros((m, p))
        F[:, : reach * m] = np.hstack([np.diag(w) for w in columns.weights.T])
        first = np.argmax(~np.isnan(columns.y), axis=0)
        m0 = (columns.y[first, np.arange(m)] - columns.mean) / totals
        C0 = 2 * sigma**2 * (first + np.arange(1, depth + 1)[:, None])
        system = System(
            F=F[None],
            G=transition(phi, m, lags, depth, p)[None],
            V=np.zeros((1, m, m)),
            W=padded(W, m, m, (p, p))[None],
            m0=np.tile(m0, depth),
            C0=np.diag(C0.ravel()),
            A=columns.mean[None],
            c=padded(c[None], 1, m, (1, p)),
            start=np.full(p, PROPER),
        )
        matrices = Matrices(
            system=system,
            entries=unknown_entries(phi, m, lags),
            states=lagged_names(columns.names, depth),
        )
        recipe = Recipe(
            title="VAR",
            matrices=lambda _: matrices,
            has_columns=True,
            summary=f"{lags} lag(s)",
            variables=own,
            relabel=lambda labels: replace(labels, shocks=columns.names, coarse=columns.coarse),
        )
        return add_to_model(recipe, name, observed=observed, dims=dims, irregular=irregular)
