"""The absorbed-disturbance move against quadrature, and the mixing that it is for."""

import numpy as np
import pymc as pm
import pytest

import pymc_dlm as dlm
from benchmarks.series import CLASSIC, Spec
from pymc_dlm._steps.moves.variances.general import GeneralTasks
from tests.chains import THRESHOLD, Matrices, Quadrature, esp, largest, run

rng = np.random.default_rng(0)
Y = (rng.normal(0, 0.3, 25).cumsum() + rng.normal(0, 0.7, 25)).cumsum() + rng.normal(size=25)
Y[[0, 9, 10]] = np.nan
FAULTS = {
    "the wrong V": lambda x: x._replace(reduced=x.reduced._replace(V=4 * x.reduced.V + 1)),
    "a sum that is dropped": lambda x: x._replace(gram=x.gram.copy()),
}


def spoil_absorption(monkeypatch, fault):
    right = GeneralTasks._absorption
    monkeypatch.setattr(GeneralTasks, "_absorption", lambda *x: FAULTS[fault](right(*x)))


def trend(V):
    """Half-normal standard deviations, and the posterior of their logarithms."""
    with pm.Model() as model:
        dlm.Structural("y", dlm.Trend(*(pm.HalfNormal(k) ** 2 for k in "ab")), V, observed=Y)

    def log_density(a, b):
        W = np.stack(np.broadcast_arrays(np.exp(2 * a), np.exp(2 * b)), -1)[..., None] * np.eye(2)
        M = Matrices(np.array([[1.0, 0]]), np.array([[1.0, 1], [0, 1]]), V * np.eye(1), W)
        return a + b - (np.exp(2 * a) + np.exp(2 * b)) / 2 + M.loglik(Y[1:, None])

    return model, Quadrature(log_density, a=(-13, 2.5), b=(-13, 2.5))


def draws_of(model):
    return run(dlm.DistErrorGIS(model=model, sweeps=3), model, {"a": 0.0, "b": 0.0})


@pytest.mark.parametrize("V", [1.0, 0.0])
def test_a_trend_against_quadrature(V, caplog):
    model, exact = trend(V)
    exact.check(draws_of(model))
    assert "leaves out" not in caplog.text


def test_quadrature_notices_a_wrong_term(monkeypatch):
    model, exact = trend(1.0)
    spoil_absorption(monkeypatch, "the wrong V")
    assert largest(exact.errors(draws_of(model))) > THRESHOLD


def test_the_slope_mixes_where_the_plain_move_leaves_it_stuck():
    model = Spec(dlm.datasets.co2().to_numpy()[-150:], season=12).model()
    start = {x.name: -2.0 for x in model.free_RVs}

    def esp_under(move):
        step = dlm.Interweave(moves=["states", "V", move, "V|error", "W"], model=model, sweeps=1)
        draws = run(step, model, start, draws=1000, tune=100)
        return {name: esp(np.exp(x)) for name, x in draws.items()}

    absorbed = esp_under("W|dist")
    plain = esp_under("W|plain-dist")
    assert min(absorbed.values()) > 0.05
    assert absorbed["slope"] > 10 * plain["slope"]


def test_tuning_sets_the_sweeps_and_a_saved_state_keeps_them():
    model = CLASSIC["drifting regression"]().model()
    step = dlm.DistErrorGIS(model=model, rng=0)
    point = model.initial_point()
    planned = step.sweeps
    seen = []
    for _ in range(500):
        point, (stats,) = step.step(point)
        seen.append(stats["sweeps"])
    step.stop_tuning()
    point, (stats,) = step.step(point)
    assert set(seen) == {2}
    assert stats["sweeps"] == step.sweeps != planned

    other = dlm.DistErrorGIS(model=model)
    other.sampling_state = step.sampling_state
    np.testing.assert_equal(other.step(point), step.step(point))
    step.reset_tuning()
    assert step.sweeps == planned
