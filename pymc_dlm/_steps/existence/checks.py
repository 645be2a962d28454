"""The checks that a step makes of its data before a chain starts."""

import numpy as np

from ..kinds.signals.exact_fits import check_exact_signal
from ..kinds.signals.support import check_support
from ..kinds.signals.unbounded import check_unbounded_terms
from ..kinds.signals.workspace import SignalWorkspace
from ..running.machine import Machine
from .exact_fits import check_exact_fit
from .probes import coordinates_by_series, restoring


def check_posterior_exists(machine: Machine) -> None:
    """The registers must hold the example point, and are left as they were."""
    coordinates = coordinates_by_series(machine.problem)
    with np.errstate(all="ignore"):
        for series, space in machine.spaces.items():
            if isinstance(space, SignalWorkspace):
                check_unbounded_terms(machine, space, coordinates[series])
                check_support(machine, space)
                with restoring(machine):
                    check_exact_signal(machine, space, coordinates[series])
            else:
                check_exact_fit(machine, series, coordinates[series])
    machine.tape.callbacks.raise_pending()
