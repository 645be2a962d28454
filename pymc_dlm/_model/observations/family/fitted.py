"""A family in a fitted model: any graph of it, evaluated at each draw of the signal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates, find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ...._graph.rewriting import python_function, replaced
from ...._graph.tracer import Examples
from ...._kernels.runtime.jit import Array
from ...._types import ArrayOrTensor
from ...arguments import shape_of
from ..protocol import FitView
from .bound import BoundFamily


class FittedFamily:
    """The family of a fit's DLM. Its arrays have the data's axes after (chain, draw)."""

    def __init__(
        self, fit: FitView, bound: BoundFamily, signal: TensorVariable, seen_signal: TensorVariable
    ) -> None:
        self.fit = fit
        self._signal = signal
        self._seen_signal = seen_signal
        arguments = {name: self.in_model(x) for name, x in bound.arguments.items()}
        self.bound = replace(bound, arguments=arguments)

    def shape(self, times: int) -> tuple[int, ...]:
        """The shape of data with this many times."""
        columns = () if self.bound.is_vector else (self.fit.m,)
        return (*self.fit.batch, times, *columns)

    def data(self) -> Array:
        return self.fit.require_recorded().reshape(self.shape(self.fit.T))

    def signal(self) -> Array:
        """The fit's draws, with NaN where the signal is not defined."""
        fit = self.fit
        fit.require_same_data("its signal")
        values = fit.draws_of(self._signal)
        example = Examples(model=fit.model)(self._seen_signal)
        is_undefined = np.isnan(example).reshape(self.shape(fit.T))
        return np.where(is_undefined, np.nan, values)

    def in_model(self, graph: ArrayOrTensor) -> ArrayOrTensor:
        """The graph in the variables of the fit's model, which may be a copy of the family's."""
        if not isinstance(graph, Variable):
            return graph
        named = self.fit.model.named_vars
        stale = [x for x in ancestors([graph]) if x.name in named and x is not named[x.name]]
        outermost = [x for x in ancestors([graph], blockers=stale) if x in stale]
        return replaced(graph, {x: x.type.filter_variable(named[x.name]) for x in outermost})

    def over_draws(
        self,
        make: Callable[[TensorVariable], TensorVariable],
        signal: Array,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """The graph that `make` builds on a signal, at each of its draws; NaN where that is NaN.

        Without `rng`, any random numbers in it are the same for every draw and every call.
        """
        chains_and_draws = signal.shape[:2]
        x = pt.tensor(shape=signal.shape[2:])
        graph = self.in_model(make(x))
        variables = self.fit.model.basic_RVs
        placeholders = {
            v: v.type() for v in ancestors([graph], blockers=variables) if v in variables
        }
        graph = replaced(graph, placeholders)
        function = _seeded_function([x, *placeholders.values()], graph, rng)
        values = [self._values_of(v, chains_and_draws) for v in placeholders]

        results = np.empty(chains_and_draws + shape_of(graph))
        is_undefined = np.isnan(signal)
        with np.errstate(all="ignore"):
            for i in np.ndindex(chains_and_draws):
                one_signal = signal[i]
                if is_undefined[i].any():
                    # A sampler may raise at a NaN, so a valid signal stands in for it.
                    one_signal = np.where(is_undefined[i], np.nanmedian(one_signal), one_signal)
                results[i] = function(one_signal, *(v[i] for v in values))[0]
        results[is_undefined] = np.nan
        return results

    def _values_of(self, variable: TensorVariable, chains_and_draws: tuple[int, ...]) -> Array:
        """A random variable of the model at each draw, whether it is free or observed."""
        if variable in self.fit.model.free_RVs:
            return self.fit.draws_of(variable)
        data = self.fit.data_of(variable)
        return np.broadcast_to(data, chains_and_draws + data.shape)


def _seeded_function(
    inputs: list[TensorVariable], graph: TensorVariable, rng: np.random.Generator | None
) -> Callable[..., list[Array]]:
    """A function for the graph. Its random generators advance only if `rng` seeds them."""
    if rng is None:
        updates = {}
        reseed_rngs(find_rng_nodes([graph]), 0)
    else:
        updates = collect_default_updates([graph], inputs=inputs)
        reseed_rngs(list(updates), rng.integers(2**63))
    return python_function(inputs, [graph], updates=updates)
