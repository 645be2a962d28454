"""Looking for signals at which a family's data are possible."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from ..._graph.tracer import Examples
from ..._kernels.runtime.jit import Array

# In place of a log density of minus infinity, so that a sum counts such values.
_IMPOSSIBLE = -1e100
_MAX_LANDMARKS = 15
_SIZES = 2.0 ** np.arange(0, 20, 0.5)


def _landmarks(dist: TensorVariable, x: TensorVariable, model: pm.Model | None) -> Array:
    """Some of the numbers that a distribution combines with its signal, such as cutpoints."""
    follows = {v for v in ancestors([dist], blockers=[x]) if x in ancestors([v], blockers=[x])}
    examples, numbers = Examples(model=model), [np.zeros(1)]
    for variable in ancestors([dist], blockers=[x]):
        if variable in follows and variable is not x and isinstance(variable.owner.op, Elemwise):
            numbers += [np.ravel(examples(v)) for v in variable.owner.inputs if v not in follows]
    found = np.unique(np.concatenate(numbers).astype(float))
    found = found[np.isfinite(found)]
    return np.unique(np.quantile(found, np.linspace(0, 1, _MAX_LANDMARKS), method="nearest"))


class SignalSearch:
    """For the data y of a `RecordedRV` that is made from the signal x.

    Any unknowns are at example values.
    """

    def __init__(
        self, recorded: TensorVariable, x: TensorVariable, y: Array, model: pm.Model | None = None
    ) -> None:
        self._recorded, self._x, self._y, self._model = recorded, x, y, model
        self._logp = pm.logp(recorded, y, warn_rvs=False)

    def logp(self, signal: Array | float) -> Array:
        """Each value's log density."""
        values = [(self._x, np.broadcast_to(signal, self._y.shape).copy())]
        with np.errstate(all="ignore"):
            return Examples(values=values, model=self._model)(self._logp)

    def _far_signals(self) -> Iterator[float]:
        """Constants to try if neither 0 nor the data's own scale suits, the likeliest first."""
        node = self._recorded.owner
        marks = _landmarks(node.op.dist(node.inputs), self._x, self._model)
        for size in [*(marks[1:] + marks[:-1]) / 2, *marks, *_SIZES]:
            yield size
            yield -size

    def best(self, signals: Array, axis: int) -> Array:
        """For each series, the best of these constant signals, or of our own if none will do."""

        def score(signal: Array) -> Array:
            logp = np.nan_to_num(self.logp(signal), nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE)
            return logp.sum(axis, keepdims=True)

        scores = [score(signal) for signal in signals]
        tried = list(signals)
        if (np.max(scores, 0) <= _IMPOSSIBLE).any():
            far = [np.full_like(signals[0], signal) for signal in self._far_signals()]
            scores += [score(signal) for signal in far]
            tried += far
        return np.take_along_axis(np.array(tried), np.argmax(scores, 0)[None], 0)[0]

    def possible(self, signals: Iterable[Array | float]) -> NDArray[np.bool_]:
        """Which values have a density at one of these signals, or else at one of our own."""
        # A law's support may follow the signal, so each value also suggests its own.
        with np.errstate(all="ignore"):
            own = np.nan_to_num([self._y, np.log(self._y)], posinf=0, neginf=0)
        found = np.zeros(self._y.shape, bool)
        for signal in chain(signals, own, self._far_signals()):
            found |= np.isfinite(self.logp(signal))
            if found.all():
                break
        return found
