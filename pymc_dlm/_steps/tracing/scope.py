"""Which variables feed which DLMs, at the level of whole variables."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import pymc as pm

from ..._graph.tracer import Examples
from ..._model.axes import MATRICES
from ..._model.factors import Factors, parents
from ..._model.lookup import Dlm

# For each series and column, the most entries that an unknown of a signal's readers may have.
_MAX_SHAPING = 30


class RefusalError(ValueError):
    """A step cannot leave this model's posterior invariant."""


class SignalRefusalError(RefusalError):
    """A step cannot take a DLM as a signal, for a `reason`."""

    def __init__(self, title: str, dlm: Any = None, reason: str = "") -> None:
        text = f" cannot update {dlm.variable}, because {reason}." if dlm else ""
        super().__init__(title + text)
        self.dlm, self.reason = dlm, reason


class Reach(Enum):
    """What a step updates by default. Each includes those before it."""

    PATHS = auto()
    PARAMETERS = auto()
    HYPERPARAMETERS = auto()


@dataclass
class Scope:
    """The variables that a step is asked to update, and the DLMs that it must then look after."""

    factors: Factors
    parameters: list[Any]
    dlms: list[Dlm]
    is_explicit: bool  # whether the user named the parameters
    # Those of the DLMs that are unknown, each with the factors that read it point by point.
    signals: Mapping[Dlm, list[Any]] = field(default_factory=dict)

    @property
    def model(self) -> Any:
        return self.factors.model

    @property
    def drawn(self) -> list[Any]:
        """The paths and the observations' latent values, which every step redraws."""
        return [x for dlm in self.dlms for x in (dlm.path, dlm.latent) if x is not None]

    @property
    def latent(self) -> list[Any]:
        return [*self.drawn, *(dlm.variable for dlm in self.signals)]


def parameters_of(model: Any, dlm: Dlm) -> list[Any]:
    return parents(model, [getattr(dlm.inputs, name) for name in MATRICES])


def is_continuous(variable: Any) -> bool:
    return variable.type.dtype.startswith("float")


def _with_hyperparameters(factors: Factors, variables: list[Any], barred: set[Any]) -> list[Any]:
    found = list(variables)
    for variable in found:
        above = factors.reads[variable]
        found += [x for x in above if x not in found and x not in barred and is_continuous(x)]
    return found


def _readers(factors: Factors, dlm: Dlm) -> list[Any]:
    """The factors that read an unknown DLM, if none of them reads or is part of another."""
    model, x = factors.model, dlm.variable
    if x not in model.free_RVs or dlm.path is not None or model.rvs_to_transforms[x] is not None:
        return []
    if dlm.inputs.observation.is_transformed:
        return []
    found = [factor for factor in factors.all if factor is not x and x in factors.reads[factor]]
    others = {v for other in factors.dlms for v in other.variables} - {x}
    return [] if any(others & {factor, *factors.reads[factor]} for factor in found) else found


def _shaping(factors: Factors, dlm: Dlm, readers: list[Any]) -> set[Any]:
    """The unknowns of a signal's readers, but for any that has a value for many of its times."""
    shape = Examples(model=factors.model).shape
    most = _MAX_SHAPING * math.prod(shape(dlm.y)[:-2]) * shape(dlm.y)[-1]
    found = {x for factor in readers for x in factors.reads[factor]} - {*readers, dlm.variable}
    return {x for x in found if math.prod(shape(x)) <= most}


def find_scope(
    factors: Factors,
    given: Any,
    title: str,
    reach: Reach,
    left: Collection[Dlm],
    is_collapsed: bool,
) -> Scope:
    """Resolve a step's `vars`.

    A step that `is_collapsed` also takes the Bernoulli variables behind an `include`, and signals,
    but for the DLMs in `left`.
    """
    model, dlms = factors.model, factors.dlms
    if not dlms:
        raise RefusalError(
            f"{title} needs a LocalLevel, Structural or DLM variable, and the model has none."
        )
    owner = {x: dlm for dlm in dlms for x in dlm.variables}
    extended = dlms if is_collapsed else []
    readers = {x: found for x in extended if x not in left and (found := _readers(factors, x))}
    shaping = {dlm: _shaping(factors, dlm, found) for dlm, found in readers.items()}
    observers = {dlm.observer: dlm for dlm in dlms if dlm.observer is not None}
    names = {x for dlm in extended for part in dlm.labels.parts for x in part.indicators}
    bernoulli = [x for x in model.free_RVs if isinstance(x.owner.op, pm.Bernoulli.rv_type)]
    usable = {*filter(is_continuous, model.free_RVs), *(x for x in bernoulli if x.name in names)}
    named: list[Any] = []
    chosen = list(dlms) if given is None else []
    for item in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        variable = model.values_to_rvs.get(item, item) if hasattr(item, "owner") else None
        if variable in owner or variable in observers:
            chosen.append((owner | observers)[variable])
        elif variable is None or variable not in model.free_RVs:
            raise RefusalError(
                f"{title}: vars must hold free variables of the model, or its DLMs; {item!r} is "
                "neither. For a deterministic, pass the variables that it is made from."
            )
        elif variable not in usable:
            raise RefusalError(
                f"{title} cannot update {variable}, which is discrete. Leave it to PyMC."
            )
        elif reach is Reach.PATHS:
            raise RefusalError(
                f"{title} draws state paths only, so it cannot update {variable}. "
                "Use Auto or DistErrorGIS, which update the path too."
            )
        elif variable not in named:
            named.append(variable)

    parameters = named
    if not named and reach is not Reach.PATHS:
        wanted = {x for dlm in chosen for x in (*parameters_of(model, dlm), *shaping.get(dlm, ()))}
        parameters = [x for x in model.free_RVs if x in wanted and x not in owner and x in usable]
        if reach is Reach.HYPERPARAMETERS:
            parameters = _with_hyperparameters(factors, parameters, set(owner))
    chosen += [dlm for dlm in readers if shaping[dlm].intersection(parameters)]
    found = touched(model, dlms, chosen, parameters)
    found = [dlm for dlm in dlms if dlm in found or (dlm in readers and dlm in chosen)]
    signals = {dlm: readers[dlm] for dlm in found if dlm in readers}
    return Scope(factors, parameters, found, bool(named), signals)


def touched(model: Any, dlms: list[Dlm], chosen: list[Dlm], parameters: list[Any]) -> list[Dlm]:
    """The DLMs that were chosen for their latent values, or that the parameters feed."""
    return [
        dlm
        for dlm in dlms
        if (dlm in chosen and len(dlm.variables) > 1)
        or set(parameters) & set(parameters_of(model, dlm))
    ]


def why_left(factors: Factors, is_collapsed: bool) -> dict[Any, str]:
    """For a step that has found nothing to update: why not the DLMs' unknowns, if they have any."""
    model, reasons = factors.model, {}
    owners = {x: dlm for dlm in factors.dlms for x in dlm.variables}
    for dlm in factors.dlms:
        for x in parameters_of(model, dlm):
            if x in owners:
                names = [k for k in MATRICES if x in parents(model, [getattr(dlm.inputs, k)])]
                reasons[x] = (
                    f"it is itself a DLM, from which the {' and '.join(names)} of {dlm.name} is "
                    "made, and no step here updates one DLM inside another"
                )
            elif not is_continuous(x):
                reasons[x] = "it is discrete"
    for dlm in factors.dlms:
        x = dlm.variable
        readers = [f for f in factors.all if f is not x and x in factors.reads[f]]
        if x not in model.free_RVs or x in reasons or not readers:
            continue
        if not is_collapsed:
            reasons[x] = "it is an unobserved DLM, which only Auto and Collapsed take"
        elif not _readers(factors, dlm):
            reasons[x] = f"it has a transform, or {readers[0]} reads it together with another DLM"
    return reasons


def check_reader(scope: Scope, title: str, reader: Any, variables: list[Any]) -> None:
    """Refuse a density that reads a path or a latent value, since our draws would ignore it."""
    for variable in set(scope.latent).intersection(variables):
        raise RefusalError(
            f"{title} cannot update {variable}, because {reader} depends on it, and a "
            "simulation smoother would ignore that. Use NUTS: call pm.sample() without step=."
        )


def other_factors(scope: Scope, title: str) -> list[Any]:
    """The densities besides the DLMs' and their readers' that depend on the parameters."""
    own, reads = {x for dlm in scope.dlms for x in dlm.variables}, scope.factors.reads
    own |= {x for readers in scope.signals.values() for x in readers}
    others = [x for x in scope.factors.all if x not in own]
    for dlm in scope.dlms:
        check_reader(scope, title, dlm.variable, parameters_of(scope.model, dlm))
    for factor in others:
        check_reader(scope, title, factor, reads[factor])
    return [x for x in others if set(scope.parameters).intersection(reads[x])]
