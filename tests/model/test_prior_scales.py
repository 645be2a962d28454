"""Default priors that take their scale from the columns: short columns, and data that change."""

import numpy as np
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Examples
from pymc_dlm._model.lookup import find_dlms
from tests.panels import model_of, panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = panel(4).to_numpy()


def check_new_data(distribution, old, new, **options):
    with pm.Model() as model:
        distribution("y", 1, observed=pm.Data("data", old), **options)
        pm.set_data({"data": new})
    find_dlms(model)[0].check_data(Examples())


@pytest.mark.parametrize("distribution", [dlm.DynamicFactor, dlm.VAR])
@pytest.mark.parametrize(("times", "plus"), [(1, 100), (50, 0), (0.02, 0)])
def test_data_far_from_the_priors_get_a_warning(distribution, times, plus):
    new = DATA.copy()
    new[:, 2] = times * new[:, 2] + plus
    with pytest.warns(UserWarning, match=r"column\(s\) 2 of 'y'.*Build a new model"):
        check_new_data(distribution, DATA, new)


def test_data_that_suit_the_priors_get_no_warning():
    levels = np.exp(0.03 * (panel(3, T=200).to_numpy() + 1.5).cumsum(0))
    check_new_data(dlm.VAR, levels[:60], levels)
    check_new_data(dlm.DynamicFactor, DATA, panel(4, seed=1).to_numpy())
    check_new_data(dlm.DynamicFactor, DATA, DATA + 100, mean=100)


def test_persistent_columns_may_have_autoregressive_errors():
    data = panel(4).assign(c=np.cos(np.arange(60) / 10))
    assert "y_rho" in model_of(dlm.DynamicFactor, 1, errors="ar", observed=data).named_vars


def test_only_short_columns_get_wider_priors():
    data = panel(4, T=200)
    data.iloc[:-2, 0] = np.nan
    with pytest.warns(UserWarning, match="'a' have fewer"):
        model = model_of(dlm.DynamicFactor, 1, observed=data)
    sd = data.std(ddof=0).to_numpy()
    mean_sd, noise_scale = (Examples()(model[x].owner.inputs[-1]) for x in ("y_mean", "y_V"))
    np.testing.assert_allclose(mean_sd / sd, [3 * 28**0.5, 3, 3, 3], rtol=1e-3)
    np.testing.assert_allclose(noise_scale / sd**2, [28.14, 0.005, 0.005, 0.005], rtol=1e-3)
