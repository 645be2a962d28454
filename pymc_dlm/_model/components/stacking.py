"""Stacking components into one system."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from pytensor.graph.basic import Variable

from ..._kernels.kalman.system import System
from ..._kernels.runtime.jit import Indices
from ..._types import ArrayOrTensor, TensorLike
from ..anchors import with_anchors
from ..arguments import (
    Matrices,
    check_size,
    count_regressors,
    timed,
    variance,
    varying_names,
    with_time,
)
from ..defaults import Omitted, refuse_varying
from ..tables.labels import Part
from .base import Component, Neighbours, NoiseEntries, Setting, Sum
from .entries import Entries, concatenate, matrix_of, stack_scalars, with_blocks

ComponentsLike: TypeAlias = Component | Sum | Sequence[Component | Sum]


def as_components(components: ComponentsLike) -> tuple[Component, ...]:
    """The single components in a sum or a list, checked to have different names."""
    items: Sequence[object] = components if isinstance(components, list | tuple) else [components]
    terms = [item for item in items if isinstance(item, Component | Sum)]
    if not items or len(terms) < len(items):
        raise TypeError(
            f"components must be components added with +, such as Level(W) + Seasonal(12, W); "
            f"got {components!r}."
        )
    total = Sum([])
    for term in terms:
        total += term
    singles = total.components
    # In results, "fitted" is the sum of all the components.
    counts = Counter(["fitted", *(component.name for component in singles)])
    taken = [name for name, count in counts.items() if count > 1]
    if taken:
        raise ValueError(f"The component name {taken[0]!r} is taken. Pass another with name=.")
    return singles


def _completed(
    components: Sequence[Component], A: ArrayOrTensor, A_varies: bool, setting: Setting
) -> list[Component]:
    """The components with their final states, which may depend on the data and on each other."""
    placed = [component._placed(setting) for component in components]
    # Each sees what those before it have become, so that no two take on the same role.
    for k, component in enumerate(placed):
        neighbours = Neighbours(others=placed[:k] + placed[k + 1 :], A=A, A_varies=A_varies)
        placed[k] = component._among(neighbours, setting)
    return placed


def _needs_no_errors(components: Sequence[Component]) -> bool:
    """Whether all the noise comes from components that leave no room for V, as `ARIMA` does."""
    if not any(component._replaces_errors for component in components):
        return False
    noisy = [component for component in components if component._is_noisy()]
    return bool(noisy) and all(component._replaces_errors for component in noisy)


def _parts(components: Sequence[Component]) -> list[Part]:
    """Where each component sits in the model's state."""
    parts = []
    first = 0
    for component in components:
        end = first + len(component._share.states)
        parts.append(component._part(slice(first, end)))
        first = end
    return parts


def _state_names(components: Sequence[Component]) -> tuple[str, ...]:
    """The names of all the states. One that is repeated gains the name of its component."""
    counts: Counter[str] = Counter()
    for component in components:
        counts.update(component._share.states)
    names = []
    for component in components:
        for state in component._share.states:
            names.append(state if counts[state] == 1 else f"{component.name}_{state}")
    return tuple(names)


def _with_defaults(W: NoiseEntries, setting: Setting) -> Entries:
    """W with default priors filled in. States that share a variance also share its prior."""
    priors = {}
    for value in W.values():
        if isinstance(value, Omitted) and value not in priors:
            priors[value] = setting.defaults.fill(value)
    return {place: priors[x] if isinstance(x, Omitted) else x for place, x in W.items()}


def _shifted(entries: Entries, first: int) -> Entries:
    """A component's entries at their places in the whole matrix."""
    return {(first + i, first + j): value for (i, j), value in entries.items()}


class _Stack:
    """Collects the components' blocks, and joins them into the matrices of p states."""

    def __init__(self, p: int) -> None:
        self._p = p
        self._rows: list[ArrayOrTensor] = []
        self._G: Entries = {}
        self._W_entries: Entries = {}
        self._W_blocks: list[tuple[slice, ArrayOrTensor]] = []
        self._means: list[ArrayOrTensor] = []
        self._C0_blocks: list[tuple[slice, ArrayOrTensor]] = []
        self._drifts: list[ArrayOrTensor] = []
        self._kinds: list[Indices] = []

    def add(self, component: Component, states: slice, setting: Setting) -> None:
        share = component._share
        self._kinds.append(component._start.kinds)
        if not share.states:
            return
        self._G |= _shifted(share.G, states.start)
        if isinstance(share.W, Mapping):
            self._W_entries |= _shifted(_with_defaults(share.W, setting), states.start)
        else:
            self._W_blocks.append((states, share.W))
        self._means.append(component._start.m0)
        self._C0_blocks.append((states, component._start.C0))
        if share.c:
            self._drifts.append(stack_scalars(share.c, "drifts"))
        else:
            self._drifts.append(np.zeros(len(share.states)))
        self._rows.append(component._rows(setting.times))

    def system(self, V: ArrayOrTensor, A: ArrayOrTensor) -> System:
        """The whole system, with this V and A, which already have their time axes."""
        return System(
            F=concatenate(self._rows, "regressors")[..., None, :],
            G=with_time(matrix_of(self._G, self._p, "parameters"), 2),
            V=V,
            W=with_time(self._state_noise(), 2),
            m0=concatenate(self._means, "m0"),
            C0=self._initial_covariance(),
            A=A,
            c=concatenate(self._drifts, "drifts")[..., None, :],
            start=self._start(),
        )

    def symbolic_entries(self) -> Indices:
        """(n, 2): the row and column of each entry of G that is an expression."""
        places = [place for place, value in self._G.items() if isinstance(value, Variable)]
        return np.array(places, np.int64).reshape(-1, 2)

    def _state_noise(self) -> ArrayOrTensor:
        sparse = matrix_of(self._W_entries, self._p, "variances")
        return with_blocks(sparse, self._W_blocks, "variances")

    def _initial_covariance(self) -> ArrayOrTensor:
        # Numbers go in first, which keeps them out of the graph.
        blocks = sorted(self._C0_blocks, key=lambda block: isinstance(block[1], Variable))
        return with_blocks(np.zeros((self._p, self._p)), blocks, "C0")

    def _start(self) -> Indices:
        # NaN marks the entries of G that are not known yet.
        known = {place: np.nan if isinstance(x, Variable) else x for place, x in self._G.items()}
        return with_anchors(np.concatenate(self._kinds), matrix_of(known, self._p, "parameters"))


def structural_matrices(
    components: Sequence[Component],
    V: TensorLike | Omitted,
    A: TensorLike,
    time_varying: Iterable[str],
    setting: Setting,
) -> Matrices:
    """The arguments of `Structural`, checked."""
    varying = varying_names(time_varying, ("V", "A"))
    refuse_varying(varying, V=isinstance(V, Omitted))
    intercept = timed(A, "A", varying)
    components = _completed(components, intercept, "A" in varying, setting)
    if isinstance(V, Omitted) and _needs_no_errors(components):
        V = 0.0
    V = setting.defaults.fill(V)

    states = _state_names(components)
    if not states:
        raise ValueError(
            "The components have no states. Add one, such as Level(W), or a regressor."
        )
    parts = _parts(components)
    check_size(T=setting.length or 1, m=1, p=len(states), regressors=count_regressors(parts))
    for component in components:
        component._adapt_to([other for other in components if other is not component], setting)

    stack = _Stack(len(states))
    for component, part in zip(components, parts, strict=True):
        stack.add(component, part.states, setting)
    noise = variance(timed(V, "V", varying), "V")[..., None, None]
    system = stack.system(
        V=with_time(noise, 2, varies="V" in varying),
        A=with_time(intercept[..., None], 1, varies="A" in varying),
    )
    return Matrices(
        system=system,
        entries=stack.symbolic_entries(),
        states=states,
        parts=tuple(parts),
        time_varying=varying,
    )
