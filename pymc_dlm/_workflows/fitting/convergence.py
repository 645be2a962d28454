"""Whether a workflow's short fit has converged."""

from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from ..._kernels.runtime.jit import Array

# Looser than a careful user's limit, so that a good short fit does not warn by chance.
MAX_RHAT = 1.05
_MIN_ESS = 100
# A variable with more entries than this is taken for a path, and is not monitored.
_MAX_MONITORED_SIZE = 20


class Convergence(NamedTuple):
    """The worst diagnostics over the quantities that are monitored."""

    rhat: float  # NaN if there was nothing to judge by
    ess: float | None = None  # None if it was not measured

    @property
    def has_failed(self) -> bool:
        return self.rhat > MAX_RHAT or (self.ess is not None and self.ess < _MIN_ESS)

    def warning(self, subject: str) -> str:
        """The text of a warning about a fit that has failed, which is called `subject`."""
        diagnostics = f"its largest R-hat is {self.rhat:.2f}"
        if self.ess is not None:
            diagnostics += f", and its smallest ESS is {self.ess:.0f}"
        return (
            f"{subject} has not converged: {diagnostics}. Pass more draws= and tune=, or a simpler "
            "model."
        )


def _is_monitored(variable: xr.DataArray) -> bool:
    """Whether a variable is a parameter, and neither a path nor an indicator."""
    return variable[0, 0].size <= _MAX_MONITORED_SIZE and variable.dtype.kind == "f"


def _monitored_draws(posterior: xr.Dataset, forecasts: Array) -> xr.Dataset:
    """The parameters and forecasts that vary, as one variable "x" with at least two chains."""
    chains = posterior.sizes["chain"]
    draws = posterior.sizes["draw"]
    arrays = [variable.to_numpy() for variable in posterior.values() if _is_monitored(variable)]
    # Each draw may have given several forecasts, of which one is kept.
    arrays.append(forecasts[:, :: forecasts.shape[1] // draws])
    values = np.concatenate([x.reshape(chains, draws, -1) for x in arrays], axis=-1)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    if chains == 1:
        # The halves of a lone chain count as two chains.
        values = values[0, draws % 2 :].reshape(2, draws // 2, values.shape[-1])
    return xr.Dataset({"x": (("chain", "draw", "k"), values)})


def measure_convergence(
    posterior: xr.Dataset | None, forecasts: Array, *, with_ess: bool
) -> Convergence:
    """Judge a fit by its parameters and by a summary of its forecasts, (chain, draw, ...).

    A model without unknowns has no posterior, and nothing that could fail to converge.
    """
    if posterior is None:
        return Convergence(rhat=1.0)
    monitored = _monitored_draws(posterior, forecasts)
    if not monitored["x"].size:
        # Nothing varies, as when the only unknown is a path and every forecast is a count of 0.
        return Convergence(rhat=np.nan)
    rhat = float(az.rhat(monitored)["x"].max())
    ess = float(az.ess(monitored)["x"].min()) if with_ess else None
    return Convergence(rhat=rhat, ess=ess)
