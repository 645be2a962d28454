"""Building a step's chain: choose its variables, trace and audit them, and plan the moves.

A step gives up a variable that it cannot update and was not asked to, and then builds again.
PyMC assigns such a variable to another step.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pytensor.tensor import TensorVariable

from ..._log import log
from ..._model.factors import Factors
from ..kinds.protocol import Kind
from ..kinds.table import KINDS
from ..planning.plans import Plan, check_complete
from ..refusals import LatentRefusalError, RefusalError
from ..running.chain import Chain
from ..tracing.audit import audit
from ..tracing.densities import Densities
from ..tracing.problem import Problem
from ..tracing.scope import ClaimsByKind, Scope
from ..tracing.variables import Reach, VariableChooser, Vars, why_parameters_left

# Variables that a step does not update, each with the reason.
Reasons = dict[TensorVariable, str]

_LEAVES = "%s leaves %s to another step, because %s."
_USE_COLLAPSED = "Use Auto or Collapsed for it, or leave it to NUTS"
_LET_PYMC_CHOOSE = "Call pm.sample() without step=, and PyMC will choose"


@dataclass(frozen=True, kw_only=True)
class ChainBuilder:
    """What tells one step from another. `title` is its name in messages."""

    title: str
    reach: Reach
    is_collapsed: bool
    plan: Callable[[Problem], Plan]
    sweeps: int | None
    seeks_best_mode: bool

    def build(self, factors: Factors, given: Vars) -> tuple[Chain, Plan]:
        """The chain for a step's `vars` argument, and the plan that it runs."""
        left: Reasons = {}
        while True:
            chooser = VariableChooser(factors, self._claims(factors, left), self.title, self.reach)
            scope = chooser.find_scope(given)
            for kind in KINDS:
                if not self._can_use(kind):
                    kind.check_absent(self.title, scope.dlms or factors.dlms)
            if not scope.variables:
                raise self._nothing_to_update(factors, left)
            try:
                problem, plan = self._plan_what_it_can(chooser, scope)
                return Chain(problem, plan, self.sweeps), plan
            except LatentRefusalError as error:
                self._leave(scope, error)
                left[error.variable] = error.reason

    def rebuild(self, densities: Densities) -> Chain:
        """The chain of the same variables, on the model's present data."""
        problem = self._problem(densities)
        plan = self.plan(problem)
        if plan.refused:
            raise self._refusal(plan.refused, _USE_COLLAPSED)
        return Chain(problem, plan, self.sweeps)

    def _problem(self, densities: Densities) -> Problem:
        return Problem(densities, seeks_best_mode=self.seeks_best_mode)

    def _can_use(self, kind: type[Kind]) -> bool:
        return self.is_collapsed or not kind.needs_collapsed_step

    def _claims(self, factors: Factors, left: Reasons) -> ClaimsByKind:
        """The kinds' claims, but for those that have been given up."""
        claims = {}
        for kind in filter(self._can_use, KINDS):
            claims[kind] = [
                x for x in kind.find_claims(factors) if left.keys().isdisjoint(x.latent)
            ]
        return claims

    def _leave(self, scope: Scope, error: LatentRefusalError) -> None:
        """Tell the user that a latent variable goes to another step, if one could take it."""
        for kind, claims in scope.claims.items():
            for claim in claims:
                if error.variable in claim.latent:
                    kind.check_before_leaving(scope.model, claim)
                    log.info(_LEAVES, self.title, error.variable, error.reason)
                    return
        raise error

    def _plan_what_it_can(self, chooser: VariableChooser, scope: Scope) -> tuple[Problem, Plan]:
        """Plan the moves, and drop the parameters that the plan refuses until it refuses none."""
        left: Reasons = {}
        while scope.variables:
            problem = self._trace(scope)
            plan = self.plan(problem)
            if not plan.refused:
                check_complete(problem, plan)
                for variable, reason in left.items():
                    log.info(_LEAVES, self.title, variable, reason)
                return problem, plan
            if scope.is_explicit:
                raise self._refusal(plan.refused, _USE_COLLAPSED)
            left.update(plan.refused)
            scope = chooser.without(scope, left)
        raise self._refusal(left, _USE_COLLAPSED)

    def _trace(self, scope: Scope) -> Problem:
        """Trace the model. PyMC's own function evaluates any density that fails the audit."""
        problem = self._problem(Densities(scope, self.title))
        untraced = audit(problem)
        if untraced:
            return self._problem(Densities(scope, self.title, untraced))
        return problem

    def _refusal(self, refused: Mapping[TensorVariable, str], advice: str) -> RefusalError:
        reasons = "; nor ".join(f"{x}, because {reason}" for x, reason in refused.items())
        return RefusalError(f"{self.title} cannot update {reasons}. {advice}.")

    def _nothing_to_update(self, factors: Factors, left: Reasons) -> RefusalError:
        reasons: Reasons = {}
        if self.reach is not Reach.PATHS:
            reasons = why_parameters_left(factors)
            for kind in KINDS:
                of_kind = kind.why_left(factors, is_available=self._can_use(kind))
                for variable, reason in of_kind.items():
                    reasons.setdefault(variable, reason)
        reasons.update(left)
        if reasons:
            return self._refusal(reasons, _LET_PYMC_CHOOSE)
        wanted = "a path" if self.reach is Reach.PATHS else "an unknown parameter or a path"
        return RefusalError(
            f"{self.title} has nothing to update: no DLM that it was given has {wanted} in the "
            "model. Pass states='name' to the distribution, or use sample_states after a fit."
        )
