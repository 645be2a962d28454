"""Among many columns, those that leave no posterior are found, however few the complete rows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_dlm as dlm
from pymc_dlm._model.factors import Factors
from pymc_dlm._model.workspaces import GeneralWorkspace
from pymc_dlm._steps.existence.checks import check_posterior_exists
from pymc_dlm._steps.existence.relations import relations
from pymc_dlm._steps.running.machine import Machine
from pymc_dlm._steps.tracing.densities import Densities
from pymc_dlm._steps.tracing.problem import Problem
from pymc_dlm._steps.tracing.variables import Reach, VariableChooser

M = 30
# The number of times, and the share of gaps.
PANELS = {"long": (80, 0.0), "wide": (24, 0.0), "gaps": (80, 0.1)}


def panel(name):
    T, share = PANELS[name]
    rng = np.random.default_rng(0)
    y = rng.normal(size=(T, 3)) @ rng.normal(size=(3, M)) + rng.normal(size=(T, M))
    return np.where(rng.random(y.shape) < share, np.nan, y)


def check(y, errors="white", prior=lambda: pm.HalfNormal("sd", shape=M) ** 2):
    """Check a factor model with free loadings."""
    with pm.Model() as model:
        F = pm.Normal("F", shape=(M, 3))
        G = pm.Normal("G", 0, 0.5, shape=(3, 3))
        V, W = prior(), np.ones(3)
        if errors == "ar":
            F = pt.concatenate([F, pt.eye(M)], axis=1)
            G = pt.linalg.block_diag(G, pt.diag(pm.Beta("rho", 2, 2, shape=M)))
            V, W = 0, pt.concatenate([W, V])
        dlm.DLM("y", F, G, V, W, A=pm.Normal("A", 0, 5, shape=M), C0="stationary", observed=y)
    scope = VariableChooser(Factors(model), {}, "Auto", Reach.PARAMETERS).find_scope(None)
    problem = Problem(Densities(scope, "Auto"))
    check_posterior_exists(Machine(problem, dict.fromkeys(problem.series, GeneralWorkspace), []))


@pytest.mark.parametrize("errors", ["white", "ar"])
@pytest.mark.parametrize("name", PANELS)
def test_a_constant_column_and_a_copy_are_named(name, errors):
    y = panel(name)
    check(y, errors)

    constant = y.copy()
    constant[:, 7] = 0 * y[:, 7] + 2.5
    with pytest.raises(ValueError, match="column 7 of the series y is constant"):
        check(constant, errors)

    copied = y.copy()
    copied[:, 20] = 3 - 2 * y[:, 4]
    with pytest.raises(ValueError, match="columns 4 and 20 determine each other"):
        check(copied, errors)


def test_priors_that_vanish_at_zero_leave_a_posterior():
    y = panel("wide")
    y[:, 7] = 2.5
    y[:, 20] = y[:, 4]
    assert [np.flatnonzero(x).tolist() for x in relations(y)] == [[7], [4, 20]]
    check(y, prior=lambda: pm.InverseGamma("V", 2, 1, shape=M))


def test_a_column_that_no_state_reaches_is_checked_too():
    y = panel("long")[:, :2]
    y[:, 1] = 2.5
    with pm.Model():
        V = pm.HalfNormal("sd", shape=2) ** 2
        dlm.DLM("y", [[1.0], [0.0]], 1, V, 1, A=pm.Normal("A", shape=2), observed=y)
        with pytest.raises(ValueError, match="column 1 of the series y is constant"):
            dlm.Auto()


def test_a_near_copy_and_an_empty_column_are_no_relations():
    y = panel("gaps")
    y[:, 7] = np.nan
    y[:, 20] = y[:, 4] + 1e-6 * y[:, 5]
    with np.errstate(all="ignore"):
        assert not list(relations(y))
