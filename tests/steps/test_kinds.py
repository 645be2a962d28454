"""A new kind of special variable is one class and one row, and a step refuses a half-made one."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_dlm as dlm
from pymc_dlm._kernels.moves.selection import flip
from pymc_dlm._steps.kinds import table
from pymc_dlm._steps.kinds.paths import Paths
from pymc_dlm._steps.kinds.protocol import Claim, Contribution, Kind
from pymc_dlm._steps.moves.collapsed import marginal_density
from pymc_dlm._steps.moves.protocol import Move, State
from pymc_dlm._steps.structure.groups import names_of
from pymc_dlm._steps.tracing.scope import parameters_of
from tests.chains import Quadrature, level_loglik, log_inverse_gamma, run

Y = np.random.default_rng(0).normal(size=20) + 0.2 * np.arange(20)


class Flip(Move):
    stale = State.PATH

    def __init__(self, coordinate):
        self.coordinates = [coordinate]

    def tasks(self, machine):
        density = marginal_density(machine, self.coordinates)
        return [machine.bind(flip, machine.update(self.coordinates, density))]


class Switches(Kind):
    """Any Bernoulli variable in a DLM's matrices."""

    @classmethod
    def find_claims(cls, factors):
        claims = []
        for found in factors.dlms:
            parameters = parameters_of(factors.model, found)
            switches = [x for x in parameters if isinstance(x.owner.op, pm.Bernoulli.rv_type)]
            claims.append(Claim(dlm=found, discrete=switches))
        return claims

    def plan(self, coordinates):
        switches = self.problem.discrete_coordinates_of(self.claims)
        moves = [Flip(c) for c in switches]
        summary = f"flips for {names_of(switches)}"
        return Contribution(moves=moves, coordinates=switches, summary=summary)


@pytest.fixture
def kinds():
    """The table, which a test may change."""
    rows = list(table.KINDS)
    yield table.KINDS
    table.KINDS[:] = rows


def switching():
    with pm.Model() as model:
        W = pt.switch(pm.Bernoulli("rough", 0.4), 0.8, 0.1)
        dlm.LocalLevel("y", pm.InverseGamma("V", 3, 2), W, observed=Y)
    return model


@pytest.mark.glue
def test_a_new_kind_takes_its_variable_and_samples_the_posterior(kinds, caplog):
    model = switching()
    assert [x.name for x in dlm.Auto(model=model).vars] == ["V_log__"]

    kinds.append(Switches)
    with caplog.at_level(logging.INFO, "pymc"):
        step = dlm.Auto(model=model)
    assert {x.name for x in step.vars} == {"V_log__", "rough"}
    assert "flips for rough" in caplog.text

    def log_density(V, rough):
        prior = log_inverse_gamma(V, 3, 2) + np.log(np.where(rough, 0.4, 0.6))
        return prior + level_loglik(Y, np.exp(V), np.where(rough, 0.8, 0.1))

    draws = run(step, model, {"V": 0.0, "rough": 0})
    Quadrature(log_density, V=(-4, 3), rough=[0, 1]).check(draws)


def test_a_gibbs_sampler_leaves_a_collapsed_kind_alone(kinds):
    kinds.append(Switches)
    assert [x.name for x in dlm.DistErrorGIS(model=switching()).vars] == ["V_log__"]


def test_a_discrete_variable_with_no_move_is_refused(kinds):
    class Idle(Switches):
        plan = Kind.plan

    kinds.append(Idle)
    with pytest.raises(ValueError, match="no move for rough"):
        dlm.Auto(model=switching())


@pytest.mark.parametrize("step", [dlm.Auto, dlm.DistErrorGIS])
@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ("find_claims", "no move for level"),
        ("moves_given_path", "no move for level"),
        ("connect", "cannot return draws of level"),
    ],
)
def test_a_latent_variable_that_would_never_change_is_refused(kinds, step, missing, message):
    kinds[kinds.index(Paths)] = type("HalfMade", (Paths,), {missing: vars(Kind)[missing]})
    with pm.Model():
        dlm.LocalLevel("y", pm.InverseGamma("V", 3, 2), 1.0, observed=Y, states="level")
        with pytest.raises(ValueError, match=message):
            step()
