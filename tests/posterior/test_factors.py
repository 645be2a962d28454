"""Aligned factors do not depend on a draw's basis, and keep what the data identify."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_dlm as dlm
from tests.fits import posterior

T, M, K = 40, 6, 3
NAMES = list("abcdef")
RNG = np.random.default_rng(0)
LOADINGS = RNG.normal(size=(M, K)) * [2, 1, 0.5]
PATH = RNG.normal(size=(T, K))
TABLE = pd.DataFrame(PATH @ LOADINGS.T + RNG.normal(size=(T, M)), columns=NAMES)
# Two chains of ten draws, near the truth.
DRAWS = {
    "F": LOADINGS + 0.1 * RNG.normal(size=(2, 10, M, K)),
    "G": 0.5 * np.eye(K) + 0.1 * RNG.normal(size=(2, 10, K, K)),
    "V": RNG.gamma(20, 1 / 20, size=(2, 10, M)),
    "W": np.broadcast_to(np.eye(K), (2, 10, K, K)),
    "path": PATH + 0.2 * RNG.normal(size=(2, 10, T, K)),
}


def factor_model(table=TABLE):
    """Its fits hold the path, so that nothing is random."""
    with pm.Model() as model:
        F = pm.Flat("F", shape=(M, K))
        G = pm.Flat("G", shape=(K, K))
        W = dlm.InverseWishart("W", K + 2, np.eye(K))
        dlm.DLM("y", F, G, pm.HalfFlat("V", shape=M), W, C0=1, states="path", observed=table)
    return model


def scrambled(draws):
    """The same draws, each in a basis of its own."""
    basis = np.random.default_rng(1).normal(size=(2, 10, K, K)) * [[100], [1], [0.01]]
    inverse = np.linalg.inv(basis)
    transposed = basis.swapaxes(-1, -2)
    return draws | {
        "F": draws["F"] @ inverse,
        "G": basis @ draws["G"] @ inverse,
        "W": basis @ draws["W"] @ transposed,
        "path": draws["path"] @ transposed,
    }


@pytest.fixture(scope="module")
def model():
    return factor_model()


@pytest.fixture(scope="module")
def aligned(model):
    return dlm.factors(posterior(**DRAWS), model=model)


@pytest.mark.glue
def test_the_normal_form(aligned):
    assert aligned["factors"].dims == ("chain", "draw", "time", "factor")
    assert aligned["loadings"].dims == ("chain", "draw", "column", "factor")
    common = DRAWS["path"] @ DRAWS["F"].swapaxes(-1, -2)
    product = (aligned["factors"] * aligned["loadings"]).sum("factor")
    assert_allclose(product, common, atol=1e-10)
    assert_allclose(np.cov(aligned["factors"][1, 3].T, bias=True), np.eye(K), atol=1e-10)

    variance = common.var(2) + DRAWS["V"]
    standardised = aligned["standardised_loadings"]
    assert_allclose(aligned["explained"], common.var(2) / variance)
    assert_allclose(standardised, aligned["loadings"] / np.sqrt(variance)[..., None])
    assert (np.diff((standardised**2).mean(("chain", "draw", "column"))) < 0).all()
    assert (standardised.mean(("chain", "draw", "column")) > 0).all()


def test_one_draw_gives_the_principal_components_of_its_common_part(model):
    one = dlm.factors(posterior(**DRAWS).isel(chain=[0], draw=[0]), model=model).squeeze()
    common = DRAWS["path"][0, 0] @ DRAWS["F"][0, 0].T
    scaled = (common - common.mean(0)) / np.sqrt(common.var(0) + DRAWS["V"][0, 0])
    components = np.linalg.svd(scaled)[0][:, :K] * np.sqrt(T)
    assert_allclose(abs(one["factors"] - one["factors"].mean("time")), abs(components), atol=1e-9)


def test_the_basis_of_each_draw_does_not_matter(model, aligned):
    fit = posterior(**scrambled(DRAWS))
    xr.testing.assert_allclose(dlm.factors(fit, model=model), aligned, atol=1e-7)
    for options in ({}, {"orthogonal": False}, {"order": "factor_2"}):
        expected = dlm.impulse_responses(posterior(**DRAWS), 3, model=model, **options)
        responses = dlm.impulse_responses(fit, 3, model=model, **options)
        xr.testing.assert_allclose(responses, expected, atol=1e-7)


def test_the_units_and_the_order_of_the_columns_do_not_matter(aligned):
    units = 10.0 ** np.array([-6, 0, 6, 2, -1, 3])
    order = [3, 5, 0, 2, 1, 4]
    changed = {
        "F": (DRAWS["F"] * units[:, None])[:, :, order],
        "V": (DRAWS["V"] * units**2)[:, :, order],
    }
    other_model = factor_model((TABLE * units).iloc[:, order])
    other = dlm.factors(posterior(**DRAWS | changed), model=other_model).sel(column=NAMES)
    other["loadings"] /= units[:, None]
    xr.testing.assert_allclose(other, aligned, atol=1e-9)


def test_the_shocks_are_those_of_the_aligned_factors(model, aligned):
    with model:
        impact = dlm.impulse_responses(posterior(**DRAWS), 0).squeeze("horizon").to_numpy()
        raw = dlm.impulse_responses(posterior(**DRAWS), 0, align=False).squeeze("horizon")
    assert_allclose(raw, DRAWS["F"])
    assert_allclose(impact @ impact.swapaxes(-1, -2), DRAWS["F"] @ DRAWS["F"].swapaxes(-1, -2))
    on_factors = np.linalg.pinv(aligned["loadings"].to_numpy()) @ impact
    assert_allclose(np.triu(on_factors, 1), 0, atol=1e-10)
    assert (on_factors.diagonal(axis1=-2, axis2=-1) > 0).all()


def test_fixed_loadings_identify_the_shocks():
    F = DRAWS["F"][..., :1]
    with pm.Model():
        loadings = pm.Flat("F", shape=(M, 1))[0, 0].set(-1)
        dlm.DLM("y", loadings, 0.5, 1, 4, observed=TABLE)
        impact = dlm.impulse_responses(posterior(F=F), 0).squeeze("horizon")
    assert_allclose(impact[:, :, 0], -2)
    assert_allclose(impact[:, :, 1:], 2 * F[:, :, 1:])


def test_the_series_of_a_batch_are_aligned_one_by_one():
    F = np.stack([DRAWS["F"], -DRAWS["F"][:, :, ::-1]], axis=2)
    path = np.stack([DRAWS["path"], -DRAWS["path"]], axis=2)
    data = np.stack([TABLE, TABLE.iloc[:, ::-1]])
    with pm.Model():
        loadings = pm.Flat("F", shape=(2, M, K))
        dlm.DLM("y", loadings, np.eye(K), 1, 1, C0=1, states="path", observed=data)
        both = dlm.factors(posterior(F=F, path=path))
        responses = dlm.impulse_responses(posterior(F=F, path=path), 1)
    assert_allclose(both["factors"][:, :, 0], both["factors"][:, :, 1], atol=1e-10)
    assert_allclose(responses[:, :, 0], responses[:, :, 1, :, ::-1], atol=1e-10)


def test_other_models_are_refused():
    with pm.Model():
        dlm.LocalLevel("one", 1, 1, observed=TABLE["a"])
        dlm.DLM("known", LOADINGS, np.eye(K), 1, 1, observed=TABLE)
        F = pm.Flat("F", shape=(M, K))
        dlm.DLM("lags", F, np.eye(K, k=-1), 1, [1, 0, 0], C0=1, observed=TABLE)
        dlm.DLM("narrow", F[:2], np.eye(K), 1, 1, C0=1, observed=TABLE[["a", "b"]].to_numpy())
        reasons = {
            "one": "has one column",
            "known": "none of its states enters several columns with unknown weights",
            "lags": "state_1, which has no noise",
            "narrow": "at most 2 apart",
        }
        for name, reason in reasons.items():
            with pytest.raises(ValueError, match=reason):
                dlm.factors(posterior(F=DRAWS["F"]), name=name)


def test_the_plots_show_the_aligned_draws(model, aligned):
    centred = aligned["factors"] - aligned["factors"].mean("time")
    medians = aligned.assign(factors=centred).median(("chain", "draw"))
    with model:
        paths = dlm.plot_factors(posterior(**DRAWS))
        loadings = dlm.plot_loadings(posterior(**DRAWS), columns=["e", "b"])
    assert paths.shape == loadings.shape == (K,)
    share = float((aligned["standardised_loadings"][..., 1] ** 2).mean())
    assert paths[1].get_ylabel() == loadings[1].get_title() == f"factor_1\nexplains {share:.0%}"
    assert_allclose(paths[1].lines[1].get_ydata(), medians["factors"][:, 1])
    assert_allclose(loadings[1].lines[1].get_xdata(), medians["standardised_loadings"][[4, 1], 1])
    assert [label.get_text() for label in loadings[0].get_yticklabels()] == ["e", "b"]
    plt.close("all")
