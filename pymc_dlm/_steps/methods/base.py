"""What all steps share: their arguments, and the hooks through which PyMC drives them."""

import numbers
from dataclasses import field
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from ..._compat import ChainHooks
from ..._kernels.runtime.jit import Array
from ..._log import log
from ..._model.factors import Factors
from ..._model.workspaces import Smoother
from ..._types import Point, RandomSeed
from ..planning.plans import Plan
from ..running.chain import Chain
from ..tracing.problem import Problem
from ..tracing.variables import Reach, Vars
from .building import ChainBuilder


@dataclass_state
class StepState(StepMethodState):
    tune: bool = True
    memory: Array = field(default_factory=lambda: np.empty(0))


def _read_sweeps(sweeps: int | str) -> int | None:
    """The number of sweeps, or None for "auto"."""
    if sweeps == "auto":
        return None
    is_count = isinstance(sweeps, numbers.Integral) and not isinstance(sweeps, bool)
    if not is_count or int(sweeps) <= 0:
        raise ValueError(f"sweeps must be a positive integer or 'auto'; got {sweeps!r}.")
    return int(sweeps)


def _check_smoother(smoother: str) -> None:
    names = [x.value for x in Smoother]
    if not isinstance(smoother, str) or smoother not in names:
        raise ValueError(f"smoother must be one of {names}; got {smoother!r}.")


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
        The iterations behind one stored draw. 1 is the published chain. "auto" follows the
        model's size or how tuning mixed, and never a clock, so a seed reproduces a run.
    smoother : "ffbs", "durbin-koopman" or "dejong-shephard"
        How paths are drawn.
    best_mode : bool
        For a factor model: start each chain in the best mode that a short search finds. By default
        chains start from principal components, and a better mode gives a warning.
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

    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "sweeps": (np.int64, []),
        "accept_rate": (np.float64, []),
        "rejections": (np.int64, []),
    }
    _state_class = StepState
    _reach = Reach.PARAMETERS
    _is_collapsed = False  # whether it can use every kind of special variable

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = cls.__name__

    def __init__(
        self,
        vars: Vars = None,
        *,
        sweeps: int | str = "auto",
        smoother: str = "ffbs",
        best_mode: bool = False,
        model: pm.Model | None = None,
        rng: RandomSeed = None,
    ) -> None:
        self._sweeps = _read_sweeps(sweeps)
        _check_smoother(smoother)
        self.smoother = smoother
        if not isinstance(best_mode, bool | np.bool_):
            raise TypeError(f"best_mode must be True or False; got {best_mode!r}.")
        self.best_mode = bool(best_mode)
        self.rng = get_random_generator(rng)
        self.tune = True

        model = pm.modelcontext(model)
        chain, plan = self._builder().build(Factors(model), vars)
        problem = chain.problem
        self.vars = [model.rvs_to_values[x] for x in problem.scope.variables]
        self._densities = problem.densities
        self._built: Chain | None = chain
        self._saved_memory: Array | None = None
        self._announce(problem, plan)

    def _plan(self, problem: Problem) -> Plan:
        raise NotImplementedError

    def _builder(self) -> ChainBuilder:
        return ChainBuilder(
            title=self.name,
            reach=self._reach,
            is_collapsed=self._is_collapsed,
            plan=self._plan,
            sweeps=self._sweeps,
            seeks_best_mode=self.best_mode,
        )

    def _announce(self, problem: Problem, plan: Plan) -> None:
        """Log what the user should know of the new step."""
        if plan.summary and not self._is_collapsed:
            log.info("%s makes %s.", self.name, plan.summary)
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
        if problem.tape.python_ops:
            names = ", ".join(dict.fromkeys(problem.tape.python_ops))
            log.info("%s has no compiled form of %s, and calls it in Python.", self.name, names)

    @property
    def _chain(self) -> Chain:
        """The compiled chain, rebuilt after pickling or `pm.set_data`."""
        if self._built is None or self._built.problem.is_stale():
            memory = self._saved_memory if self._built is None else self._built.tuning.memory
            self._built = self._builder().rebuild(self._densities)
            self._built.restore(memory)
        return self._built

    @property
    def sweeps(self) -> int:
        """The iterations behind one stored draw."""
        return self._chain.sweeps

    @property
    def memory(self) -> Array:
        """What tuning has learnt, as it goes into `sampling_state`."""
        return self._chain.tuning.memory

    @memory.setter
    def memory(self, memory: Array | None) -> None:
        self._chain.restore(memory)

    def __getstate__(self) -> dict[str, object]:
        # Tasks are addresses in this process, so another process builds its own chain.
        return {**self.__dict__, "_built": None, "_saved_memory": self.memory}

    def start_chain(self, rng: RandomSeed) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self._chain.restore(None)

    def _run_chain(self, point: Point, rng: RandomSeed, tune: int, draws: int) -> Point:
        """A whole chain's draws, where this step is the model's only one."""
        self.start_chain(rng)
        return self._chain.sample(point, self.rng, tune, draws)

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """Make one draw. `point` is left as it is."""
        chain = self._chain
        new = chain.draw(point, self.rng, self.tune)
        _, proposed, accepted, rejections = chain.machine.status.tolist()
        stats = {
            "sweeps": chain.sweeps,
            "accept_rate": accepted / proposed if proposed else 1.0,
            "rejections": int(rejections),
        }
        return new, [stats]
