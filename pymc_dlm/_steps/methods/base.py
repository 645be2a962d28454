"""What all steps share: choosing variables, and PyMC's hooks."""

import logging
import numbers
from collections.abc import Mapping
from dataclasses import field
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from ..._compat import ChainHooks
from ..._kernels.runtime.jit import Array
from ..._model.factors import Factors
from ..._model.lookup import Dlm
from ..._model.workspaces import Smoother
from ..kinds.signals.support import check_family_data
from ..planning.plans import Plan
from ..running.chain import Chain, Point
from ..tracing.audit import audit
from ..tracing.densities import Densities
from ..tracing.problem import Problem
from ..tracing.scope import (
    Reach,
    RefusalError,
    Scope,
    SignalRefusalError,
    find_scope,
    touched,
    why_left,
)

# A child of PyMC's logger, so that its lines show beside PyMC's own and are silenced with them.
log = logging.getLogger("pymc.dlm")
_LEAVES = "%s leaves %s to another step, because %s."


@dataclass_state
class StepState(StepMethodState):
    tune: bool = True
    memory: Array = field(default_factory=lambda: np.empty(0))


class Step(ChainHooks, BlockedStep):
    """The base of all steps.

    A step leaves the posterior of the whole model invariant, or refuses when it is built. It also
    redraws the path and the latent values of its DLMs, where those are in the model.

    Parameters
    ----------
    vars : variable or list of variables, optional
        The parameters to update, or DLMs to update the parameters of. The default is every
        parameter that the step can update. PyMC assigns the rest as usual.
    sweeps : int or "auto"
        The iterations behind one recorded draw. 1 is the published chain. "auto" follows the
        model's size or how tuning mixed, and never a clock, so a seed reproduces a run.
    smoother : "ffbs", "durbin-koopman" or "dejong-shephard"
        How paths are drawn.
    model : pymc.Model, optional
    rng : seed or numpy.random.Generator, optional
        For calling `step` directly; `pm.sample` gives each chain its own.

    Notes
    -----
    Each draw reports `sweeps`, `accept_rate` (over its Metropolis proposals, and 1 if it made
    none) and `rejections` (by slice and rejection samplers) in `sample_stats`.

    Examples
    --------
    >>> dlm.DistErrorGIS([model["W"]], sweeps=3, model=model).sweeps
    3
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "sweeps": (np.int64, []),
        "accept_rate": (np.float64, []),
        "rejections": (np.int64, []),
    }
    _state_class = StepState
    _reach = Reach.PARAMETERS
    _is_collapsed = False  # whether it takes signals and indicators
    _advice = "Use Auto or Collapsed for it, or leave it to NUTS"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = cls.__name__

    def __init__(
        self,
        vars: Any = None,
        *,
        sweeps: int | str = "auto",
        smoother: str = "ffbs",
        model: Any = None,
        rng: Any = None,
    ) -> None:
        is_count = isinstance(sweeps, numbers.Integral) and not isinstance(sweeps, bool)
        if not (sweeps == "auto" or (is_count and int(sweeps) > 0)):
            raise ValueError(f"sweeps must be a positive integer or 'auto'; got {sweeps!r}.")
        names = [x.value for x in Smoother]
        if not isinstance(smoother, str) or smoother not in names:
            raise ValueError(f"smoother must be one of {names}; got {smoother!r}.")
        self._sweeps, self.smoother = sweeps, smoother
        self.rng, self.tune = get_random_generator(rng), True
        chain, plan = self._choose(Factors(pm.modelcontext(model)), vars)
        problem = chain.problem
        self._densities = problem.densities
        owned = [*problem.scope.parameters, *problem.scope.latent]
        self.vars = [problem.model.rvs_to_values[x] for x in owned]
        self._built: Chain | None = chain
        self._saved: Array | None = None
        self._announce(problem, plan)

    def _plan(self, problem: Problem) -> Plan:
        raise NotImplementedError

    def _refusal(self, refused: Mapping[Any, str], advice: str = "") -> RefusalError:
        reasons = "; nor ".join(f"{x}, because {reason}" for x, reason in refused.items())
        return RefusalError(f"{self.name} cannot update {reasons}. {advice or self._advice}.")

    def _nothing_to_update(self, scope: Scope, left: Mapping[Dlm, str]) -> RefusalError:
        reasons = {dlm.variable: reason for dlm, reason in left.items()}
        if self._reach is not Reach.PATHS:
            reasons = why_left(scope.factors, self._is_collapsed) | reasons
        if reasons:
            return self._refusal(reasons, "Call pm.sample() without step=, and PyMC will choose")
        wanted = "a path" if self._reach is Reach.PATHS else "an unknown parameter or a path"
        return RefusalError(
            f"{self.name} has nothing to update: no DLM that it was given has {wanted} in the "
            "model. Pass states='name' to the distribution, or use sample_states after a fit."
        )

    def _audited(self, scope: Scope) -> Problem:
        """Trace the model, and leave to PyMC any density on which the trace differs from it."""
        problem = Problem(Densities(scope, self.name))
        if untraced := audit(problem):
            problem = Problem(Densities(scope, self.name, untraced))
        return problem

    def _choose(self, factors: Factors, given: Any) -> tuple[Chain, Plan]:
        """Build the chain, leaving to other steps each unknown DLM that cannot be a signal."""
        left: dict[Dlm, str] = {}
        while True:
            scope = find_scope(factors, given, self.name, self._reach, left, self._is_collapsed)
            for dlm in () if self._is_collapsed else scope.dlms or factors.dlms:
                if dlm.observer is not None:
                    raise RefusalError(
                        f"{self.name} is for Gaussian observations, and {dlm.name} has the family "
                        f"{dlm.labels.emission.family!r}. Use Auto."
                    )
            if not (scope.parameters or scope.latent):
                raise self._nothing_to_update(scope, left)
            try:
                problem, plan = self._settle(scope)
                return self._assemble(problem, plan), plan
            except SignalRefusalError as error:
                check_family_data(scope.model, error.dlm)
                log.info(_LEAVES, self.name, error.dlm.variable, error.reason)
                left[error.dlm] = error.reason

    def _settle(self, scope: Scope) -> tuple[Problem, Plan]:
        """Plan the step, giving up any variable that it cannot update and was not asked to."""
        left: dict[Any, str] = {}
        while scope.parameters or scope.latent:
            problem = self._audited(scope)
            plan = self._plan(problem)
            if not plan.refused:
                for variable, reason in left.items():
                    log.info(_LEAVES, self.name, variable, reason)
                return problem, plan
            if scope.is_explicit:
                raise self._refusal(plan.refused)
            left |= plan.refused
            kept = [x for x in scope.parameters if x not in left]
            scope = Scope(
                scope.factors, kept, touched(scope.model, scope.dlms, scope.dlms, kept), False
            )
        raise self._refusal(left)

    def _assemble(self, problem: Problem, plan: Plan) -> Chain:
        return Chain(problem, plan, None if self._sweeps == "auto" else int(self._sweeps))

    def _announce(self, problem: Problem, plan: Plan) -> None:
        for notice in dict.fromkeys(plan.notices):
            log.warning("%s %s.", self.name, notice)
        for factor, untraced in problem.densities.untraced.items():
            log.warning(
                "%s found that its compiled density of %s %s, and calls PyMC's own function "
                "instead, which is slower.",
                self.name,
                factor,
                untraced.fault,
            )
        if names := ", ".join(dict.fromkeys(problem.tape.python_ops)):
            log.info("%s has no compiled form of %s, and calls it in Python.", self.name, names)

    @property
    def _chain(self) -> Chain:
        """The compiled chain, rebuilt after pickling or `pm.set_data`."""
        if self._built is None or self._built.problem.is_stale():
            memory = self._saved if self._built is None else self._built.tuning.memory
            problem = Problem(self._densities)
            plan = self._plan(problem)
            if plan.refused:
                raise self._refusal(plan.refused)
            self._built = self._assemble(problem, plan)
            self._built.restore(memory)
        return self._built

    @property
    def sweeps(self) -> int:
        """The iterations behind one recorded draw."""
        return self._chain.sweeps

    @property
    def memory(self) -> Array:
        """What tuning has learnt, as it goes into `sampling_state`."""
        return self._chain.tuning.memory

    @memory.setter
    def memory(self, memory: Array | None) -> None:
        self._chain.restore(memory)

    def __getstate__(self) -> dict[str, Any]:
        # Tasks are addresses in this process.
        return {**self.__dict__, "_built": None, "_saved": self.memory}

    def start_chain(self, rng: Any) -> None:
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self._chain.restore(None)

    def _run_chain(self, point: Point, rng: Any, tune: int, draws: int) -> Point:
        """A whole chain's draws, where this step is the model's only one."""
        self.start_chain(rng)
        return self._chain.sample(point, self.rng, tune, draws)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw. `point` is left as it is."""
        chain = self._chain
        new = chain.draw(point, self.rng, self.tune)
        _, proposed, accepted, rejections = chain.status.tolist()
        rate = accepted / proposed if proposed else 1.0
        return new, [{"sweeps": chain.sweeps, "accept_rate": rate, "rejections": int(rejections)}]
