"""Factor models whose posteriors have several modes, or reach a variance of nearly zero."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_dlm as dlm
from pymc_dlm._kernels.runtime.tasks import call, table
from pymc_dlm._model.columns import form
from pymc_dlm._steps.kinds.columns import kind
from tests.chains import THRESHOLD, Matrices, standard_error
from tests.steps.test_many_columns import chain_of

T = 150


def broad_and_tight(noise):
    """Ten columns share one series loosely, and three others share another with this noise."""
    rng = np.random.default_rng(0)
    series = rng.normal(size=(T, 2))
    return np.c_[
        series[:, :1] + rng.normal(size=(T, 10)), series[:, 1:] + noise * rng.normal(size=(T, 3))
    ]


def factors(y, k=1):
    with pm.Model() as model:
        F = pm.Normal("F", shape=(y.shape[1], k))
        V = pm.InverseGamma("V", 1, 0.001, shape=y.shape[1])
        dlm.DLM("y", F, np.zeros((k, k)), V, 1.0, C0=1.0, observed=y)
    return model


def warnings_of(model, caplog, best_mode=False, **start):
    step = dlm.Auto(model=model, best_mode=best_mode, rng=1)
    with caplog.at_level(logging.WARNING, "pymc"):
        point, _ = step.step(model.initial_point() | start)
    return [x.getMessage() for x in caplog.records if x.levelno == logging.WARNING], point


def test_a_better_mode_than_the_principal_components_is_reported(caplog):
    y = broad_and_tight(noise=0.02)
    (message,), point = warnings_of(factors(y), caplog)
    assert np.abs(point["F"][:10]).min() > np.abs(point["F"][10:]).max()
    assert "another mode" in message
    assert set(message.split("columns ")[1].split(".")[0].split(", ")) == {"10", "11", "12"}

    # Each mode's log-likelihood, where the factor explains one group and nothing of the other.
    def loglik(inside):
        cov = np.cov(y.T) * np.maximum(np.outer(inside, inside), np.eye(13))
        return stats.multivariate_normal(cov=cov).logpdf(y).sum()

    is_tight = np.arange(13) >= 10
    gain = float(message.split("about ")[1].split(".")[0])
    assert gain == pytest.approx(loglik(is_tight) - loglik(~is_tight), rel=0.15)


@pytest.mark.parametrize(("noise", "k"), [(2.0, 1), (0.02, 2), (0.02, 3), (2.0, 3)])
def test_nothing_is_reported_where_no_other_mode_is_as_good(noise, k, caplog):
    assert warnings_of(factors(broad_and_tight(noise), k), caplog)[0] == []


def test_noise_has_no_other_mode(caplog):
    noise = np.random.default_rng(0).normal(size=(T, 13))
    assert warnings_of(factors(noise), caplog)[0] == []


def test_a_chain_goes_to_the_better_mode_on_request(caplog):
    messages, point = warnings_of(factors(broad_and_tight(0.02)), caplog, best_mode=True)
    assert messages == []
    assert np.abs(point["F"][10:]).min() > np.abs(point["F"][:10]).max()


def test_a_chain_that_starts_in_the_better_mode_stays_there(caplog):
    is_tight = np.arange(13) >= 10
    start = {"F": 1.0 * is_tight[:, None], "V_log__": np.log(np.where(is_tight, 0.02**2, 2.0))}
    messages, point = warnings_of(factors(broad_and_tight(0.02)), caplog, **start)
    assert messages == []
    assert np.abs(point["F"][10:]).min() > np.abs(point["F"][:10]).max()


def test_an_error_that_is_seen_at_every_other_time_has_both_signs_of_rho(monkeypatch):
    monkeypatch.setattr(form, "MIN_UNKNOWNS", 1)
    monkeypatch.setattr(kind, "MIN_UNKNOWNS", 1)
    rng = np.random.default_rng(1)
    y = rng.normal(size=(400, 5))
    y[::2, 0] = np.nan
    y[:, 0] += 5 * np.sin(np.arange(400) / 9)
    with pm.Model() as model:
        G = pt.diag(pt.stack([0.0, pm.Uniform("rho", -1, 1)]))
        V = np.r_[0, np.ones(4)]
        dlm.DLM("y", np.c_[np.full(5, 0.3), np.eye(5)[0]], G, V, 1.0, C0="stationary", observed=y)
    rho = 2 * special.expit(chain_of(model, draws=1000)["rho"]) - 1
    assert np.abs(rho).min() > 0.8
    is_positive = 1.0 * (rho > 0)
    assert abs(is_positive.mean() - 0.5) < THRESHOLD * max(standard_error(is_positive), 0.016)
    assert 0 < is_positive.mean() < 1


def test_the_general_smoother_draws_x_where_its_precision_cannot_be_factored():
    rng = np.random.default_rng(2)
    F = rng.normal(size=(8, 2))
    V = np.r_[1e-20, np.ones(7)]
    _, y = Matrices(F=F, G=0.5 * np.eye(2), V=np.diag(V), W=np.eye(2), C0=np.eye(2)).simulate(
        rng, (), 5
    )
    with pm.Model() as model:
        loadings = pm.Normal("F", shape=(8, 2))
        dlm.DLM("y", loadings, 0.5 * np.eye(2), V, 1.0, C0=1.0, observed=y)
    chain = dlm.Auto(model=model)._chain
    chain._exchange.read({"F": F})
    chain.machine.value_of(chain._exchange.load_registers)
    (draw,) = [x for x in chain._moves[0].tasks if x.name == "draw_common_series"]
    solver = draw.packed.fields.solver.fields
    series = solver.series.fields
    draws = np.empty((2000, 5, 2))
    for x in draws:
        assert call(table([draw]), 0, rng) == 0
        x[:] = series.x[:2, series.pad + 1 : series.pad + 6].T
    assert not solver.inverses.all()
    mean, cov, _ = dlm.kalman_smoother(y, F, 0.5 * np.eye(2), V, 1.0, 0, 1.0)
    z = (draws - mean) / np.sqrt(np.diagonal(cov, 0, 1, 2))
    assert np.abs(z.mean(0)).max() * np.sqrt(len(z)) < THRESHOLD
    assert np.abs(z.var(0) - 1).max() * np.sqrt(len(z) / 2) < THRESHOLD
