"""Planning reads a problem, and the chain orders moves by what they need."""

import numpy as np
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._steps.tracing.densities import Densities
from pymc_dlm._steps.tracing.problem import Problem

Y = np.sin(np.arange(12.0))


@pytest.mark.parametrize("kind", [dlm.Auto, dlm.DistErrorGIS, dlm.CoefficientGibbs])
def test_planning_leaves_the_program_as_it_is(kind):
    with pm.Model():
        V, c = pm.InverseGamma("V", 3, 2), pm.Normal("c")
        dlm.DLM("y", 1, 1, V, 2 * pm.HalfNormal("W"), C0=V, A=c, observed=Y)
        step = kind()
    problem = Problem(Densities(step._densities.scope, step.name))
    code = problem.tape.code()
    assert step._plan(problem).moves
    np.testing.assert_array_equal(problem.tape.code(), code)


@pytest.mark.parametrize(("upper", "in_sweep"), [(None, False), (0.9, True)])
def test_a_path_that_no_move_reads_is_drawn_once_a_draw(upper, in_sweep):
    with pm.Model():
        dlm.LocalLevel(
            "y", pm.HalfNormal("V"), 1, observed=Y.clip(-1, upper), upper=upper, states="x"
        )
        chain = dlm.Auto()._chain
    assert any(t.name == "level_path_ffbs" for tasks, _ in chain._moves for t in tasks) == in_sweep
    assert ("level_path_ffbs" in [task.name for task in chain._after]) != in_sweep
