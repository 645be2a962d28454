"""Why a chain cannot go on."""

import numpy as np
from pymc.exceptions import SamplingError

from .machine import Machine


def diagnose(machine: Machine, failed: int) -> str:
    """`failed` is the address of the fields whose task failed."""
    problem = machine.problem
    registers = machine.registers
    for series in problem.series:
        reason = series.explain_failure(registers)
        if reason:
            return f"in {series.name}, {reason}"
    for term, factors in problem.terms.items():
        if not np.isfinite(registers[term.index]):
            return f"the density of {factors[0]} is zero at the current point. Try other initvals"
    advice = "Check the priors" if problem.title == "Auto" else "Check the priors, or use Auto"
    return (
        f"{machine.name_of(failed)} failed, because a variance reached 0 or infinity, or "
        f"the posterior is improper. {advice}"
    )


def check_run(machine: Machine, failed: int) -> None:
    """Raise what a compiled run could not. `failed` is what the run returned."""
    machine.tape.callbacks.raise_pending()
    if failed:
        raise SamplingError(f"{machine.problem.title} cannot go on: {diagnose(machine, failed)}.")
