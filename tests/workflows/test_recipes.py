"""A fit of `auto_model` is read by the recipe that made it. tests/release has stored ones."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_dlm as dlm
from pymc_dlm._compat import group_of, with_group

# The recipes give it the same variables, but only the first a negative forecast.
Y = pd.Series(np.r_[np.linspace(200, 20, 19) + 9 * np.sin(np.arange(19) ** 2), 0])


def fit(model):
    options = {"chains": 1, "random_seed": 0, "compute_convergence_checks": False}
    return pm.sample(20, tune=50, step=dlm.Auto(model=model), model=model, **options)


def ahead(idata, model):
    return dlm.forecast(idata, 8, model=model, random_seed=0)["observations"].values


@pytest.fixture(scope="module")
def fits():
    return {version: fit(dlm.auto_model(Y, version=version)) for version in (1, 2)}


@pytest.mark.glue
@pytest.mark.parametrize("made_by", [1, 2])
def test_either_model_gives_the_forecast_of_the_fits_own_recipe(fits, made_by):
    idata, y = fits[made_by], Y.copy()
    expected = ahead(idata, dlm.auto_model(y, version=made_by))
    assert (expected.min() < 0) == (made_by == 1)
    other = dlm.auto_model(y, version=3 - made_by)
    y[:] = 7
    posterior = group_of(idata, "posterior")
    parameters = posterior.drop_vars("recipe_2", errors="ignore")
    for kept in (idata, posterior, with_group(idata, "posterior", parameters)):
        assert_array_equal(ahead(kept, other), expected)


def test_what_the_user_fixed_stays_fixed_under_the_older_recipe():
    old = pm.do(dlm.auto_model(Y, version=1), {"damping": 0.5})
    idata = fit(old)
    assert_array_equal(ahead(idata, pm.do(dlm.auto_model(Y), {"damping": 0.5})), ahead(idata, old))


def test_an_unknown_recipe_is_refused(fits):
    later = group_of(fits[2], "posterior").rename(recipe_2="recipe_99")
    with pytest.raises(ValueError, match=r"recipe 99 .* Upgrade"):
        ahead(later, dlm.auto_model(Y))
    for version in (0, 99, True, "1"):
        with pytest.raises(ValueError, match="version must be one of"):
            dlm.auto_model(Y, version=version)


def test_forecast_many_takes_the_version():
    options = {"cores": 1, "draws": 50, "random_seed": 0, "progressbar": False}
    assert dlm.forecast_many({"a": Y}, 8, version=1, **options).table["q0.05"].min() < 0
