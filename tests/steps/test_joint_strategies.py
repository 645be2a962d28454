"""Joint-distribution tests of screened and of antithetic jumps.

The method is that of `test_joint`. Tuning sees only the first replicate's data, so the mixture and
the surrogate are fitted to the wrong posterior for every other replicate. Only the right
Metropolis–Hastings ratio can then keep the joint law.

To show that a wrong ratio is noticed, the kernel's Python source is run with that term spoilt.
Unspoilt, the source gives the compiled kernel's draws.
"""

import inspect
from dataclasses import replace
from functools import partial
from types import FunctionType
from unittest.mock import Mock

import numpy as np
import pytest

import pymc_dlm as dlm
from pymc_dlm._kernels.moves import collapsed as kernel
from pymc_dlm._kernels.runtime.tasks import call, table
from pymc_dlm._steps.moves.collapsed import antithetic, blocks, proposals
from tests.chains import THRESHOLD, largest
from tests.steps.test_joint import GAMMA, GAPS, case, joint_errors, proper_level

LEVEL = case(proper_level, GAPS, **GAMMA)
# For each strategy, the kernel's function that draws a candidate and gives its log Hastings ratio.
PROPOSERS = {"screened": "screen", "antithetic": "propose"}


@pytest.fixture
def strategy(request, monkeypatch):
    """Makes tuning choose a strategy that it would not, with so short a series and so few draws."""
    if request.param == "screened":

        def costly_proposal(target):
            return proposals.Proposal(replace(target, is_costly=True))

        monkeypatch.setattr(blocks, "Proposal", costly_proposal)
        monkeypatch.setattr(antithetic, "_MAX_DIMENSIONS", 0)
    else:
        monkeypatch.setattr(antithetic, "_CLOSE_POINTS", 20)
        monkeypatch.setattr(antithetic, "_CLOSE_MISFIT", np.inf)
    return request.param


def proposal_of(step):
    return step._chain.tuning.tuners[0]


def errors_under(strategy, sampler):
    """The joint test's errors, and the tuned proposal, which must have followed the strategy."""
    steps = []

    def make_step(*arguments, **options):
        steps.append(sampler(*arguments, **options))
        return steps[0]

    errors = joint_errors(LEVEL, make_step, sweeps=1)
    proposal = proposal_of(steps[0])
    assert proposal.tuning[kernel.SCREENED] == (strategy == "screened")
    assert proposal.tuning[kernel.ANTITHETIC] == (strategy == "antithetic")
    return errors, proposal


def python_sweep(**replaced):
    """The source of `jump_and_walk`, with some of the functions that it calls replaced.

    It runs in a copy of its module's names, so that no fault can get into the compiled kernels.
    """
    names = dict(vars(kernel))
    for name, value in vars(kernel).items():
        if inspect.isfunction(value) and value.__module__ == kernel.__name__:
            names[name] = FunctionType(inspect.unwrap(value).__code__, names)
    assert replaced.keys() <= names.keys()
    names.update(replaced)
    return names["jump_and_walk"]


def chain_of(block, sweep, start, n):
    """The points after each of n sweeps, with the same random numbers every time."""
    rng = np.random.default_rng(0)
    block.x[block.coordinates] = start
    points = []
    for _ in range(n):
        sweep(rng)
        points.append(block.x[block.coordinates])
    return np.array(points)


@pytest.mark.parametrize("strategy", PROPOSERS, indirect=True)
def test_the_compiled_sweep_keeps_the_joint_law(strategy):
    errors, proposal = errors_under(strategy, dlm.Collapsed)
    assert largest(errors) < THRESHOLD, errors

    # The source shows which branch the compiled kernel takes, since their draws are the same.
    proposer = Mock(wraps=getattr(kernel, PROPOSERS[strategy]))
    source = partial(python_sweep(**{PROPOSERS[strategy]: proposer}), proposal.block)
    compiled = partial(call, table([proposal.jump]), 0)
    n = 200
    chains = [chain_of(proposal.block, sweep, [0.0, 0.0], n) for sweep in (source, compiled)]
    np.testing.assert_allclose(*chains, atol=1e-9)
    assert proposer.call_count > 0.9 * n


class PythonCollapsed(dlm.Collapsed):
    """A step for `LEVEL` whose compiled program only loads the point. `sweep` then moves it."""

    def __init__(self, *arguments, sweep, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(proposals, "jump_and_walk", kernel.forget_density)
            super().__init__(*arguments, **options)
        self.sweep = sweep

    def step(self, point):
        point, stats = super().step(point)
        block = proposal_of(self).block
        self.sweep(block, self.rng)
        log_V, log_W = block.x[block.coordinates]
        return point | {"V_log__": np.array(log_V), "W_log__": np.array(log_W)}, stats


def errors_with_ratio(strategy, change):
    """The joint test's errors when each finite log Hastings ratio is changed."""
    name = PROPOSERS[strategy]

    def proposer(*arguments):
        log_ratio = getattr(kernel, name)(*arguments)
        return change(log_ratio) if np.isfinite(log_ratio) else log_ratio

    sampler = partial(PythonCollapsed, sweep=python_sweep(**{name: proposer}))
    errors, _ = errors_under(strategy, sampler)
    return errors


@pytest.mark.parametrize("strategy", PROPOSERS, indirect=True)
def test_a_dropped_ratio_is_noticed(strategy):
    assert largest(errors_with_ratio(strategy, lambda log_ratio: log_ratio)) < THRESHOLD
    assert largest(errors_with_ratio(strategy, lambda _: 0.0)) > THRESHOLD


@pytest.mark.parametrize("strategy", ["screened"], indirect=True)
def test_the_surrogate_alone_is_not_enough(strategy):
    """If every screened candidate is accepted, the draws follow the surrogate, which is wrong."""
    assert largest(errors_with_ratio(strategy, lambda _: np.inf)) > THRESHOLD
