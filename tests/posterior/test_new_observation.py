"""A new kind of observation is one class and one row, and the functions after the fit follow it."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_dlm as dlm
from pymc_dlm._model.observations import kinds
from pymc_dlm._model.observations.protocol import Observation
from tests.fits import jittered

Y = np.random.default_rng(0).normal(size=8).cumsum()
FIT = jittered(V=1, W=1, draws=5)


class Doubled(Observation):
    """The data are twice the DLM's values."""

    is_transformed = True

    def seen(self, y):
        return y / 2

    def to_data_scale(self, values):
        return 2 * values

    def log_jacobian(self, y):
        return -np.log(2)


def level_model(y):
    with pm.Model() as model:
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W"), observed=y)
    return model


@pytest.fixture
def doubled():
    """A model of 2 Y under the new kind, while that has its row in the table."""
    kinds.OBSERVATIONS.append(Doubled)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kinds.Recording, "observation", lambda *_, **__: Doubled())
        model = level_model(2 * Y)
    yield model
    kinds.OBSERVATIONS.remove(Doubled)


def test_the_results_are_those_of_the_plain_model_on_the_new_scale(doubled):
    plain = level_model(Y)

    def both(function, *arguments):
        return (function(FIT, *arguments, model=x, random_seed=0) for x in (doubled, plain))

    new, old = both(dlm.forecast, 3)
    assert_allclose(new["observations"], 2 * old["observations"])
    assert_allclose(new["states"], old["states"])
    new, old = both(dlm.decompose)
    assert_allclose(new["response"], 2 * old["fitted"])
    new, old = both(dlm.residuals)
    assert_allclose(new, old)
    new, old = (dlm.log_likelihood(FIT, model=x)["log_likelihood"]["y"] for x in (doubled, plain))
    assert_allclose(new, old - np.log(2))
