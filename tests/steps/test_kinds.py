"""A new kind of special variable is one class and one row, and a step refuses a half-made one."""

import importlib
import logging
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_dlm as dlm
from pymc_dlm._steps.kinds import table
from pymc_dlm._steps.kinds.paths import Paths
from pymc_dlm._steps.kinds.protocol import Contribution, Kind
from pymc_dlm._steps.moves.collapsed import MarginalSlice
from tests.chains import Quadrature, level_loglik, log_inverse_gamma, run

Y = np.random.default_rng(0).normal(size=20) + 0.2 * np.arange(20)


@pytest.fixture(scope="module")
def switches(tmp_path_factory):
    """The kind that docs/architecture.md shows, imported from a module of its own."""
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    (code,) = [x for x in re.findall(r"```py\n(.*?)```", page, re.DOTALL) if "(Kind)" in x]
    folder = tmp_path_factory.mktemp("kind")
    (folder / "toy_switches.py").write_text(code, "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return importlib.import_module("toy_switches").Switches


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
def test_a_new_kind_takes_its_variable_and_samples_the_posterior(kinds, switches, caplog):
    model = switching()
    assert [x.name for x in dlm.Auto(model=model).vars] == ["V_log__"]

    kinds.append(switches)
    with caplog.at_level(logging.INFO, "pymc"):
        step = dlm.Auto(model=model)
    assert {x.name for x in step.vars} == {"V_log__", "rough"}
    assert "toggles for rough" in caplog.text

    def log_density(V, rough):
        prior = log_inverse_gamma(V, 3, 2) + np.log(np.where(rough, 0.4, 0.6))
        return prior + level_loglik(Y, np.exp(V), np.where(rough, 0.8, 0.1))

    draws = run(step, model, {"V": 0.0, "rough": 0})
    Quadrature(log_density, V=(-4, 3), rough=[0, 1]).check(draws)


def test_a_gibbs_sampler_leaves_a_collapsed_kind_alone(kinds, switches):
    kinds.append(switches)
    assert [x.name for x in dlm.DistErrorGIS(model=switching()).vars] == ["V_log__"]


def test_a_discrete_variable_with_no_move_is_refused(kinds, switches):
    class Idle(switches):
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


def test_a_coordinate_that_a_kind_takes_is_still_warmed_up(kinds):
    class Sliced(Kind):
        def plan(self, coordinates):
            moves = [MarginalSlice(c) for c in coordinates]
            return Contribution(moves=moves, coordinates=coordinates, summary="slices")

    kinds.append(Sliced)
    with pm.Model():
        dlm.LocalLevel("y", pm.InverseGamma("V", 3, 2), 0.1, observed=Y)
        step = dlm.Auto(rng=1)
    # One slice update of width 1 cannot come this far.
    point, _ = step.step({"V_log__": np.array(100.0)})
    assert abs(point["V_log__"]) < 3


def never_at_its_limit(y):
    with pm.Model() as model:
        V = pm.InverseGamma("V", 3, 2)
        dlm.LocalLevel("y", V, 0.1, observed=pm.Data("data", np.asarray(y)), upper=100.0)
    return model


@pytest.mark.parametrize("step", [dlm.Auto, dlm.DistErrorGIS])
def test_an_empty_latent_variable_needs_no_move(step):
    model = never_at_its_limit(Y)
    draws = run(step(model=model), model, {"V": 0.0, "y_excess": np.empty(0)})

    def log_density(V):
        return log_inverse_gamma(V, 3, 2) + level_loglik(Y, np.exp(V), 0.1)

    Quadrature(log_density, V=(-4, 3)).check(draws)


def test_the_workflows_take_an_empty_latent_variable():
    options = {"draws": 50, "cores": 1, "random_seed": 0, "progressbar": False}
    fits = dlm.fit_many(never_at_its_limit, {"a": Y}, **options)
    assert fits.failed == {}
    assert fits.posterior["y_excess"].size == 0
    ahead = dlm.forecast_many({"a": Y}, 2, build=never_at_its_limit, **options)
    assert ahead.failed == {}
