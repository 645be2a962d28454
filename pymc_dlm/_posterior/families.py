"""What a family adds after the fit: its law, evaluated or drawn from at each draw of the signal."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import TruncationError
from pymc.pytensorf import collect_default_updates, find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.special import ndtri

from .._graph.rewriting import python_function, replaced
from .._graph.tracer import Examples, Tracer, is_fixed
from .._kernels.runtime.jit import Array
from .._model.arguments import shape_of
from .._model.observations.emission import Emission
from .._model.observations.families import FromFunction
from .._model.observations.laws import is_discrete
from .._model.observations.recorded import without_gaps
from .._model.tables.alignment import has_rows
from .fit import Fit

# Residuals end where a probability can no longer be told from 1.
_EDGE = 2.0**-53
# A count that PyMC draws beyond this size may have overflowed.
_LARGEST_INTEGER = 2.0**62
# The most probabilities that are held at once, where a CDF is their sum.
_MAX_TERMS = 10**7


class Law:
    """The family of a fit's DLM. Its arrays have the data's axes after (chain, draw)."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        emission = fit.labels.emission
        arguments = {name: self._in_model(x) for name, x in emission.arguments.items()}
        self.emission = replace(emission, arguments=arguments)

    def shape(self, times: int) -> tuple[int, ...]:
        return (*self.fit.batch, times, *(() if self.emission.is_vector else (self.fit.m,)))

    def signal(self) -> Array:
        """The fit's draws, with NaN where the signal is not defined."""
        fit, shape = self.fit, self.shape(self.fit.T)
        fit.require_same_data("its signal")
        values = fit.draws.read(fit.dlm.variable)[:, fit.draws.rows(0, fit.draws.count)]
        unused = np.isnan(Examples(model=fit.model)(fit.dlm.seen)).reshape(shape)
        return np.where(unused, np.nan, values)

    def _in_model(self, graph: Any) -> Any:
        """The graph in the variables of the fit's model, which may be a copy of the family's."""
        if not isinstance(graph, Variable):
            return graph
        named = self.fit.model.named_vars
        own = [x for x in ancestors([graph]) if x.name in named and x is not named[x.name]]
        stale = {x: named[x.name] for x in ancestors([graph], blockers=own) if x in own}
        return replaced(graph, {x: x.type.filter_variable(y) for x, y in stale.items()})

    def over_draws(self, make: Callable[[Any], Any], signal: Array, rng: Any = None) -> Array:
        """The graph that `make` builds on a signal, at each of its draws.

        Without `rng`, any random numbers in it are the same for every draw and every call.
        """
        fit, x = self.fit, pt.tensor(shape=signal.shape[2:])
        graph, variables = self._in_model(make(x)), fit.model.basic_RVs
        found = [v for v in ancestors([graph], blockers=variables) if v in variables]
        inputs, rows = {v: v.type() for v in found}, fit.draws.rows(0, fit.draws.count)
        graph = replaced(graph, inputs)
        if rng is None:
            updates = {}
            reseed_rngs(find_rng_nodes([graph]), 0)
        else:
            updates = collect_default_updates([graph], inputs=[x, *inputs.values()])
            reseed_rngs(list(updates), rng.integers(2**63))
        function = python_function([x, *inputs.values()], [graph], updates=updates)
        values = [
            fit.draws.read(v)[:, rows]
            if v in fit.model.free_RVs
            else np.broadcast_to(y := fit.trace(v), signal.shape[:2] + y.shape)
            for v in found
        ]
        results, unused = np.empty(signal.shape[:2] + shape_of(graph)), np.isnan(signal)
        with np.errstate(all="ignore"):
            for i in np.ndindex(signal.shape[:2]):
                own = (
                    np.where(unused[i], np.nanmedian(signal[i]), signal[i])
                    if unused[i].any()
                    else signal[i]
                )
                results[i] = function(own, *(v[i] for v in values))[0]
        results[unused] = np.nan
        return results

    def draw(self, emission: Emission, signal: Array, rng: np.random.Generator) -> Array:
        """Observations. PyMC's own sampler is quicker, so it serves unless it fails."""
        with suppress(ValueError, TruncationError):
            values = self.over_draws(emission.dist, signal, rng)
            if (np.abs(values) < _LARGEST_INTEGER).all():
                return values
        try:
            return self.over_draws(emission.recorded, signal, rng)
        except (ValueError, TruncationError) as error:
            raise ValueError(
                f"The family of {self.fit.name!r} could not be drawn from, at signals from "
                f"{signal.min():.3g} to {signal.max():.3g}: {str(error).splitlines()[0]}"
            ) from error

    def response(self) -> Array:
        signal = self.signal()
        try:
            values = self.over_draws(self.emission.response, signal)
        except NotImplementedError:
            # Quadrature needs draws, which a pm.CustomDist may not have.
            values = np.full(signal.shape, np.nan)
        if share := (np.isnan(values) & ~np.isnan(signal)).mean():
            warnings.warn(
                f"The family of {self.fit.name!r} has no mean, or one that cannot be computed, so "
                f"{100 * share:.3g}% of response is NaN.",
                stacklevel=2,
            )
        return values

    def _data(self) -> Array:
        if self.fit.recorded is None:
            raise ValueError(f"{self.fit.name!r} is not observed.")
        return self.fit.recorded.reshape(self.shape(self.fit.T))

    def log_densities(self) -> Array:
        y = self._data()
        return self.over_draws(
            lambda x: pm.logp(self.emission.recorded(x), y, warn_rvs=False), self.signal()
        )

    def _cdf(self, signal: Array, y: Array) -> Array:
        """The probability of a value up to y, at each draw."""
        dist = self.emission.dist(pt.tensor(shape=y.shape))
        try:
            pm.logcdf(dist, y, warn_rvs=False)
        except (NotImplementedError, TypeError):
            # PyMC raises a TypeError for a CDF that takes only scalars, as the beta-binomial's.
            if is_discrete(dist):
                return self._summed_cdf(signal, y)
            raise NotImplementedError(
                f"Residuals need a CDF, which the family of {self.fit.name!r} lacks."
            ) from None
        return self.over_draws(
            lambda x: pt.exp(pm.logcdf(self.emission.dist(x), y, warn_rvs=False)), signal
        )

    def _summed_cdf(self, signal: Array, y: Array) -> Array:
        """From 0 up to y, and then down from 0 until the probabilities have died out."""
        total = self._mass(signal, y, 0, max(int(y.max()), 0) + 1)
        stop = 0
        while True:
            start = 2 * min(stop, int(y.min())) - 8
            mass = self._mass(signal, y, start, stop)
            total += mass
            if not (mass > _EDGE).any():
                return total
            stop = start

    def _mass(self, signal: Array, y: Array, start: int, stop: int) -> Array:
        """The probability of the whole numbers in range(start, stop) that are at most y."""
        if (stop - start) * y.size > _MAX_TERMS:
            raise NotImplementedError(
                f"Residuals need a CDF, which the family of {self.fit.name!r} lacks, and its "
                "values range too widely to add up their probabilities."
            )
        values = np.add.outer(np.arange(start, stop), np.zeros(y.shape, int))

        def make(x: Any) -> Any:
            dist = change_dist_size(self.emission.dist(x), values.shape)
            masses = pt.exp(pm.logp(dist, values, warn_rvs=False))
            return pt.switch(values <= y, masses, 0.0).sum(0)

        return self.over_draws(make, signal)

    def residuals(self, rng: np.random.Generator) -> Array:
        """Normal quantiles of each value's place in its law, spread evenly over any point mass."""
        data, signal = self._data(), self.signal()
        y = Tracer()(without_gaps(pt.constant(data)))
        below = partial(self._cdf, signal)
        places = below(y)
        dist = self.emission.dist(pt.tensor(shape=y.shape))
        if is_discrete(dist):
            places -= rng.random(places.shape) * (places - below(np.ceil(y) - 1))
        elif isinstance(dist.owner.op, pm.SymbolicRandomVariable):
            # One that is made from others, as by a hurdle or by censoring, may have point masses.
            places -= rng.random(places.shape) * (places - below(np.nextafter(y, -np.inf)))
        size = Examples()(self.emission.arguments.get(self.emission.family._size, 1.0))
        return np.where(np.isnan(data) | (size == 0), np.nan, ndtri(places.clip(_EDGE, 1 - _EDGE)))

    def _varies(self, value: Any) -> bool:
        axis, shape = self.emission.axis, shape_of(value)
        if len(shape) < -axis or shape[axis] == 1:
            return False
        return not is_fixed(value) or bool(np.ptp(Tracer()(value), axis).any())

    def future_arguments(self) -> dict[str, bool]:
        """The names that a forecast's `future` takes, and whether it needs each."""
        if isinstance(self.emission.family, FromFunction):
            return {"family": False}
        return {name: self._varies(x) for name, x in self.emission.arguments.items()}

    def known_ahead(self, times: pd.Index | None) -> dict[str, Any]:
        """The pandas arguments that have rows for these times."""
        return {
            name: x
            for name, x in self.emission.family._arguments.items()
            if isinstance(x, pd.Series | pd.DataFrame)
            and times is not None
            and self.fit.index(self.fit.labels.time_dim, self.fit.T) is not None
            and has_rows(x.index, times, name)
        }

    def ahead(self, given: Mapping[str, Any], steps: int) -> Emission:
        """The law over the next times."""
        emission, blank = self.emission, np.full(self.shape(steps), np.nan)
        if "family" in given:
            return Emission.read(given["family"], blank, (), emission.is_vector)
        for name, value in emission.arguments.items():
            if name in given:
                emission = emission.given(name, given[name], f"future[{name!r}]", blank)
            elif value.ndim >= -emission.axis:
                first = value[..., 0, None] if emission.is_vector else value[..., 0, None, :]
                emission = replace(emission, arguments=emission.arguments | {name: first})
        if not isinstance(emission.family, FromFunction):
            return emission
        try:
            # One time more than the data, since a function's own arrays could happen to fit.
            longer = np.ones(self.shape(self.fit.T + 1))
            logp = pm.logp(emission.dist(pt.constant(longer / 2)), longer, warn_rvs=False)
            # The length of pm.Data shows only in an evaluation.
            Examples(model=self.fit.model)(self._in_model(logp))
        except ValueError as error:
            raise ValueError(
                f"The family of {self.fit.name!r} holds values for the data's own times. Pass a "
                "function for the forecast's times, as future={'family': ...}."
            ) from error
        return emission


def law_of(fit: Fit) -> Law | None:
    return None if fit.dlm.observer is None else Law(fit)
