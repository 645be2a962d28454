"""The message of a chain that fails for no reason that can be named."""

from types import SimpleNamespace

import pytest

from pymc_dlm._steps.running.failures import diagnose


@pytest.mark.parametrize(("title", "ending"), [("Auto", "priors"), ("StateSampler", "use Auto")])
def test_only_other_steps_advise_auto(title, ending):
    problem = SimpleNamespace(title=title, series=[], terms={})
    machine = SimpleNamespace(problem=problem, registers=None, name_of=lambda _: "a move")
    assert diagnose(machine, failed=1).endswith(ending)
