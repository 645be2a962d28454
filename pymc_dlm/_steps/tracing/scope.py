"""A step's scope: the variables that it updates, and the DLMs that depend on them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import pymc as pm
from pytensor.tensor import TensorVariable

from ..._model.axes import MATRICES
from ..._model.factors import Factors, parents
from ..._model.lookup import Dlm
from ..kinds.protocol import Claim, Kind
from ..refusals import USE_NUTS, RefusalError

# Each kind that a step can use, with its claims. A kind may have none.
ClaimsByKind = Mapping[type[Kind], Sequence[Claim]]


def all_claims(claims: ClaimsByKind) -> list[Claim]:
    return [claim for of_kind in claims.values() for claim in of_kind]


def parameters_of(model: pm.Model, dlm: Dlm) -> list[TensorVariable]:
    """The free variables in a DLM's matrices."""
    return parents(model, [getattr(dlm.inputs, name) for name in MATRICES])


def is_continuous(variable: TensorVariable) -> bool:
    return variable.type.dtype.startswith("float")


@dataclass(frozen=True, kw_only=True)
class Scope:
    """What one step updates, in whole variables."""

    factors: Factors
    parameters: list[TensorVariable]
    dlms: list[Dlm]
    claims: ClaimsByKind  # on those DLMs
    is_explicit: bool  # whether the user named the parameters

    @property
    def model(self) -> pm.Model:
        return self.factors.model

    @property
    def latent(self) -> list[TensorVariable]:
        """The latent variables that the kinds have claimed."""
        return [x for claim in all_claims(self.claims) for x in claim.latent]

    @property
    def variables(self) -> list[TensorVariable]:
        """All that the step updates."""
        return [*self.parameters, *self.latent]

    @property
    def in_registers(self) -> list[TensorVariable]:
        """Those of `variables` that are inputs of the tape."""
        variables = list(self.parameters)
        for kind, claims in self.claims.items():
            if kind.is_in_registers:
                variables += [x for claim in claims for x in claim.latent]
        return variables

    @property
    def claimed_factors(self) -> list[TensorVariable]:
        """The densities that the kinds evaluate themselves."""
        return [x for claim in all_claims(self.claims) for x in claim.factors]

    def other_factors(self, title: str) -> list[TensorVariable]:
        """The densities that depend on the parameters, besides the DLMs' and the claimed ones.

        These are the priors, and any other part of the model that shares a parameter.
        """
        handled = {x for dlm in self.dlms for x in dlm.variables}
        handled.update(self.claimed_factors)
        others = [x for x in self.factors.all if x not in handled]
        for dlm in self.dlms:
            self.check_free_of_latent(title, dlm.variable, parameters_of(self.model, dlm))
        for factor in others:
            self.check_free_of_latent(title, factor, self.factors.dependencies[factor])
        parameters = set(self.parameters)
        return [x for x in others if parameters.intersection(self.factors.dependencies[x])]

    def check_free_of_latent(
        self, title: str, factor: TensorVariable, dependencies: Iterable[TensorVariable]
    ) -> None:
        """Refuse a density that depends on a latent variable, since the moves would ignore it."""
        latent = set(self.latent)
        used = [x for x in dependencies if x in latent]
        if used:
            raise RefusalError(
                f"{title} cannot update {used[0]}, because {factor} depends on it, and a "
                f"simulation smoother would ignore that. {USE_NUTS}"
            )
