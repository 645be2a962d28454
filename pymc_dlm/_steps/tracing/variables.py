"""Choosing a step's variables: from its `vars` argument to its scope."""

from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from pytensor.tensor import TensorVariable

from ..._model.axes import MATRICES
from ..._model.factors import Factors, parents
from ..._model.lookup import Dlm
from ..refusals import USE_NUTS, RefusalError
from .scope import ClaimsByKind, Scope, all_claims, is_continuous, parameters_of

# The `vars` argument of a step.
Vars: TypeAlias = TensorVariable | Sequence[TensorVariable] | None


class Reach(Enum):
    """What a step updates by default. Each includes those before it."""

    PATHS = auto()
    PARAMETERS = auto()
    HYPERPARAMETERS = auto()


class _NamedVariables(NamedTuple):
    """What `vars` names."""

    dlms: list[Dlm]
    parameters: list[TensorVariable]


class VariableChooser:
    """Finds the scope of one step in one model.

    `title` names the step in messages, and `claims` has all that its kinds could update.
    """

    def __init__(self, factors: Factors, claims: ClaimsByKind, title: str, reach: Reach) -> None:
        if not factors.dlms:
            raise RefusalError(
                f"{title} needs a LocalLevel, Structural or DLM variable, and the model has none."
            )
        self._factors = factors
        self._model = factors.model
        self._claims = claims
        self._title = title
        self._reach = reach
        self._dlm_of = {x: dlm for dlm in factors.dlms for x in dlm.variables}
        self._discrete = {x for claim in all_claims(claims) for x in claim.discrete}

    def find_scope(self, given: Vars) -> Scope:
        """The scope that a step's `vars` argument asks for."""
        request = self._read(given)
        parameters = request.parameters or self._default_parameters(request.dlms)
        return self._scope(parameters, request.dlms, is_explicit=bool(request.parameters))

    def without(self, scope: Scope, left: Collection[TensorVariable]) -> Scope:
        """A smaller scope, which leaves some parameters to other steps."""
        kept = [x for x in scope.parameters if x not in left]
        return self._scope(kept, scope.dlms, is_explicit=False)

    def _read(self, given: Vars) -> _NamedVariables:
        if given is None:
            return _NamedVariables(dlms=list(self._factors.dlms), parameters=[])
        # Under a family, users know a DLM by the variable of its observations.
        named_dlms = dict(self._dlm_of)
        for dlm in self._factors.dlms:
            if dlm.family_variable is not None:
                named_dlms[dlm.family_variable] = dlm

        request = _NamedVariables(dlms=[], parameters=[])
        items = given if isinstance(given, list | tuple) else [given]
        for item in items:
            variable = self._random_variable(item)
            if variable in named_dlms:
                request.dlms.append(named_dlms[variable])
            elif variable not in request.parameters:
                self._check_parameter(variable, item)
                request.parameters.append(variable)
        return request

    def _random_variable(self, item: object) -> TensorVariable | None:
        """The variable that an item of `vars` stands for, which may be its value variable."""
        if not hasattr(item, "owner"):
            return None
        return self._model.values_to_rvs.get(item, item)

    def _check_parameter(self, variable: TensorVariable | None, item: object) -> None:
        title = self._title
        if variable is None or variable not in self._model.free_RVs:
            raise RefusalError(
                f"{title}: vars must hold free variables of the model, or its DLMs; {item!r} is "
                "neither. For a deterministic, pass the variables that it is made from."
            )
        if not self._can_update(variable):
            raise RefusalError(
                f"{title} cannot update {variable}, which is discrete. Leave it to PyMC."
            )
        if self._reach is Reach.PATHS:
            raise RefusalError(
                f"{title} draws state paths only, so it cannot update {variable}. "
                "Use Auto or DistErrorGIS, which update the path too."
            )

    def _can_update(self, variable: TensorVariable) -> bool:
        return is_continuous(variable) or variable in self._discrete

    def _parameters_of(self, dlm: Dlm) -> set[TensorVariable]:
        """Those in its matrices, and those that the claims on it bring along."""
        parameters = set(parameters_of(self._model, dlm))
        for claim in all_claims(self._claims):
            if claim.dlm is dlm:
                parameters.update(claim.parameters)
        return parameters

    def _default_parameters(self, dlms: list[Dlm]) -> list[TensorVariable]:
        if self._reach is Reach.PATHS:
            return []
        wanted = {x for dlm in dlms for x in self._parameters_of(dlm)}
        wanted.difference_update(self._dlm_of)
        parameters = [x for x in self._model.free_RVs if x in wanted and self._can_update(x)]
        if self._reach is Reach.HYPERPARAMETERS:
            return self._with_hyperparameters(parameters)
        return parameters

    def _with_hyperparameters(self, parameters: list[TensorVariable]) -> list[TensorVariable]:
        """The parameters, then the continuous unknowns of their priors, and so on upward."""
        variables = list(parameters)
        # The list grows as the loop goes through it.
        for variable in variables:
            for parent in self._factors.dependencies[variable]:
                is_new = parent not in variables and parent not in self._dlm_of
                if is_new and is_continuous(parent):
                    variables.append(parent)
        return variables

    def _scope(
        self, parameters: list[TensorVariable], requested: list[Dlm], *, is_explicit: bool
    ) -> Scope:
        """A DLM is in the scope if a parameter bears on it, or if its latent values are wanted."""
        with_latent = {claim.dlm for claim in all_claims(self._claims) if claim.latent}
        dlms = []
        for dlm in self._factors.dlms:
            is_wanted = dlm in requested and dlm in with_latent
            if is_wanted or self._parameters_of(dlm).intersection(parameters):
                dlms.append(dlm)
        kept = {}
        for kind, claims in self._claims.items():
            kept[kind] = [claim for claim in claims if claim.dlm in dlms]
        scope = Scope(
            factors=self._factors,
            parameters=parameters,
            dlms=dlms,
            claims=kept,
            is_explicit=is_explicit,
        )
        self._check_all_claimed(scope)
        return scope

    def _check_all_claimed(self, scope: Scope) -> None:
        """Refuse a DLM with a latent variable that no kind knows, since no move would update it."""
        claimed = set(scope.latent)
        for dlm in scope.dlms:
            unclaimed = [x for x in dlm.variables if x is not dlm.variable and x not in claimed]
            if unclaimed:
                raise RefusalError(
                    f"{self._title} cannot update {dlm.name}, because it has no move for "
                    f"{unclaimed[0]}. {USE_NUTS}"
                )


def why_parameters_left(factors: Factors) -> dict[TensorVariable, str]:
    """For a step that found nothing to update: the unknowns in the DLMs' matrices, and why not."""
    model = factors.model
    of_dlms = {x for dlm in factors.dlms for x in dlm.variables}
    reasons = {}
    for dlm in factors.dlms:
        for variable in parameters_of(model, dlm):
            if variable in of_dlms:
                matrices = {name: getattr(dlm.inputs, name) for name in MATRICES}
                names = [name for name, x in matrices.items() if variable in parents(model, [x])]
                reasons[variable] = (
                    f"it is itself a DLM, from which the {' and '.join(names)} of {dlm.name} is "
                    "made, and no step here updates one DLM inside another"
                )
            elif not is_continuous(variable):
                reasons[variable] = "it is discrete"
    return reasons
