"""The peer that runs nutpie on the Kalman likelihood of pymc-extras."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace.core.statespace import PyMCStateSpace

from benchmarks.cases import Case
from benchmarks.samplers import Sampler, nuts

TUNE = 100


class StateSpace(PyMCStateSpace):
    """A case's system matrices, with the model's variables "H" and "Q" as the covariances."""

    def __init__(self, case: Case, filter_type: str) -> None:
        self.case = case
        F, _, R = case.matrices()
        super().__init__(
            len(F), *R.shape, filter_type=filter_type, measurement_error=True, verbose=False
        )

    @property
    def param_names(self) -> tuple[str, ...]:
        """The variables that pymc-extras looks up in the model."""
        return "H", "Q"

    def make_symbolic_graph(self) -> None:
        """Fill in the matrices."""
        F, G, R = self.case.matrices()
        H = self.make_and_register_variable("H", shape=(self.k_endog, self.k_endog))
        Q = self.make_and_register_variable("Q", shape=(self.k_posdef, self.k_posdef))
        self.ssm["design"], self.ssm["transition"], self.ssm["selection"] = F, G, R
        self.ssm["obs_cov"], self.ssm["state_cov"] = H, Q
        # Its prior sits at time 1, and the case's at time 0.
        self.ssm["initial_state"] = G @ self.case.m0
        self.ssm["initial_state_cov"] = G @ np.diag(self.case.C0) @ G.T + R @ Q @ R.T


def build(case: Case, filter_type: str) -> pm.Model:
    """Return the case as a pymc-extras model."""
    with pm.Model() as model:
        V, *W = (nuts.noise(name, prior).variance for name, prior in case.priors.items())
        pm.Deterministic("H", pt.atleast_2d(V))
        pm.Deterministic("Q", pt.diag(pt.stack(W)) if case.period else pt.atleast_2d(W[0]))
        StateSpace(case, filter_type).build_statespace_graph(case.y)
    return model


def statespace(case: Case) -> Sampler:
    """Prepare the peer, with its fastest filter for the case."""
    # The steady-state filter cannot skip gaps, and is the slower one on the quarterly case.
    filter_type = "standard" if case.period else "convergent"
    return nuts.prepare(build(case, filter_type), case.priors, tune=TUNE)
