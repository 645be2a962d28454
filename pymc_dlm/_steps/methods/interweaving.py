"""The table of named samplers. Each is a docstring and a sequence of moves.

The family is that of Simpson, Niemi and Roy (2017), who build on Yu and Meng (2011).
"""

from collections.abc import Sequence
from typing import Any

from ..._model.workspaces import Smoother
from ..planning.interweaving import check_moves, plan_interweaving
from ..planning.plans import Plan
from ..tracing.problem import Problem
from ..tracing.variables import Vars
from .base import Step


class _Sampler(Step):
    """A step whose sweep is the named `moves`."""

    moves: tuple[str, ...]

    def _plan(self, problem: Problem) -> Plan:
        return plan_interweaving(problem, self.moves, Smoother(self.smoother))


class Interweave(_Sampler):
    """Your own sequence of moves.

    Parameters
    ----------
    moves : list of str
        One sweep, which must begin by drawing the states. The moves are:

        - "states": the path, or "states|ffbs" and the like to name its smoother.
        - "V" and "W": a variance given the states.
        - "W|dist": W given the scaled disturbances. All other noises make up for the change.
        - "W|plain-dist": the same, but only the errors make up for it.
        - "V|error": V given the scaled errors.
        - "V|wrong-dist" and "W|wrong-error": the wrongly scaled moves of the local level.
        - "VW|dist" and "VW|error": Metropolis updates of V and W together.
        - "W|marginal": a local level's W with V integrated out. "V" must follow it.
    vars, sweeps, smoother, model, rng
        As for `Step`.

    Examples
    --------
    >>> step = dlm.Interweave(moves=["states", "V", "W", "W|dist", "V"], model=model)
    """

    def __init__(
        self,
        vars: Vars | Sequence[str] = None,
        *,
        moves: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        # The moves may be given first, in the place of the variables.
        is_names = isinstance(vars, list | tuple) and all(isinstance(x, str) for x in vars)
        if moves is None and is_names:
            moves = vars
            vars = None
        self.moves = check_moves(moves)
        super().__init__(vars, **options)


class StateSampler(_Sampler):
    """The plain Gibbs sampler: the variances given the states.

    Examples
    --------
    >>> step = dlm.StateSampler(model=model)
    """

    moves = ("states", "V", "W")


class DistSampler(_Sampler):
    """W given the scaled disturbances, which mixes well when W/V is low.

    Examples
    --------
    >>> step = dlm.DistSampler(model=model)
    """

    moves = ("states", "V", "W|dist")


class ErrorSampler(_Sampler):
    """V given the scaled errors, which mixes well when W/V is high.

    Examples
    --------
    >>> step = dlm.ErrorSampler(model=model)
    """

    moves = ("states", "V|error", "W")


class WronglyScaledDistSampler(_Sampler):
    """V given disturbances that are scaled by √V. For the local level only.

    Examples
    --------
    >>> step = dlm.WronglyScaledDistSampler(model=model)
    """

    moves = ("states", "V|wrong-dist", "W")


class WronglyScaledErrorSampler(_Sampler):
    """W given errors that are scaled by √W. For the local level only.

    Examples
    --------
    >>> step = dlm.WronglyScaledErrorSampler(model=model)
    """

    moves = ("states", "V", "W|wrong-error")


class StateDistGIS(_Sampler):
    """Interweaves the states and the scaled disturbances.

    Examples
    --------
    >>> step = dlm.StateDistGIS(model=model)
    """

    moves = ("states", "V", "W", "V", "W|dist")


class StateErrorGIS(_Sampler):
    """Interweaves the states and the scaled errors.

    Examples
    --------
    >>> step = dlm.StateErrorGIS(model=model)
    """

    moves = ("states", "V", "W", "V|error", "W")


class DistErrorGIS(_Sampler):
    """Interweaves the scaled disturbances and the scaled errors: the family's best all-rounder.

    The method is Simpson, Niemi and Roy's (2017).

    Examples
    --------
    >>> step = dlm.DistErrorGIS(model=model)
    """

    moves = ("states", "V", "W|dist", "V|error", "W")


class TripleGIS(_Sampler):
    """Interweaves the states, the scaled disturbances and the scaled errors.

    Examples
    --------
    >>> step = dlm.TripleGIS(model=model)
    """

    moves = ("states", "V", "W", "V", "W|dist", "V|error", "W")


class MarginalGIS(_Sampler):
    """Draws W given the scaled disturbances with V integrated out.

    For the local level only, with an inverse gamma V.

    Examples
    --------
    >>> step = dlm.MarginalGIS(model=model)
    """

    moves = ("states", "V", "W", "W|marginal", "V")


class JointDistErrorGIS(_Sampler):
    """Metropolis updates of V and W together, given the scaled disturbances and then the errors.

    Examples
    --------
    >>> step = dlm.JointDistErrorGIS(model=model)
    """

    moves = ("states", "VW|dist", "VW|error")


class StateDistAlt(_Sampler):
    """Alternates the state and the scaled-disturbance samplers.

    Examples
    --------
    >>> step = dlm.StateDistAlt(model=model)
    """

    moves = ("states", "V", "W", "states", "V", "W|dist")


class StateErrorAlt(_Sampler):
    """Alternates the state and the scaled-error samplers.

    Examples
    --------
    >>> step = dlm.StateErrorAlt(model=model)
    """

    moves = ("states", "V", "W", "states", "V|error", "W")


class DistErrorAlt(_Sampler):
    """Alternates the scaled-disturbance and the scaled-error samplers.

    Examples
    --------
    >>> step = dlm.DistErrorAlt(model=model)
    """

    moves = ("states", "V", "W|dist", "states", "V|error", "W")


class TripleAlt(_Sampler):
    """Alternates the state, scaled-disturbance and scaled-error samplers.

    Examples
    --------
    >>> step = dlm.TripleAlt(model=model)
    """

    moves = ("states", "V", "W", "states", "V", "W|dist", "states", "V|error", "W")


class FullCIS(_Sampler):
    """Interweaves for V and for W, one at a time.

    Examples
    --------
    >>> step = dlm.FullCIS(model=model)
    """

    moves = ("states", "V", "V|error", "W", "W|dist")


class PartialCIS(_Sampler):
    """Interweaves for one variance only.

    Parameters
    ----------
    interweave : "W" or "V"
    vars, sweeps, smoother, model, rng
        As for `Step`.

    Examples
    --------
    >>> dlm.PartialCIS(interweave="V", model=model).moves
    ('states', 'V', 'V|error', 'W')
    """

    def __init__(self, vars: Vars = None, *, interweave: str = "W", **options: Any) -> None:
        if interweave not in ("V", "W"):
            raise ValueError(f"interweave must be 'W' or 'V'; got {interweave!r}.")
        if interweave == "W":
            self.moves = ("states", "V", "W", "W|dist")
        else:
            self.moves = ("states", "V", "V|error", "W")
        super().__init__(vars, **options)


class DoubleSmoother(_Sampler):
    """The state sampler twice: with FFBS, and then with `smoother`, or else Durbin–Koopman.

    Examples
    --------
    >>> step = dlm.DoubleSmoother(smoother="dejong-shephard", model=model)
    """

    def __init__(self, vars: Vars = None, *, smoother: str = "ffbs", **options: Any) -> None:
        second = "durbin-koopman" if smoother == "ffbs" else smoother
        self.moves = ("states|ffbs", "V", "W", f"states|{second}", "V", "W")
        super().__init__(vars, smoother=smoother, **options)
