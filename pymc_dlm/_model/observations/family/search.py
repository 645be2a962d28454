"""Looking for signals at which a family's data are possible."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from ...._graph.tracer import Examples
from ...._kernels.runtime.jit import Array
from ...._types import Mask

# In place of a log density of minus infinity, so that a sum counts such values.
_IMPOSSIBLE = -1e100
_MAX_LANDMARKS = 15
# The sizes of the signals that are tried last, with both signs.
_SIZES = 2.0 ** np.arange(0, 20, 0.5)


def _landmarks(dist: TensorVariable, x: TensorVariable, model: pm.Model | None) -> Array:
    """Some of the numbers that a distribution combines with its signal, such as cutpoints."""
    graph = list(ancestors([dist], blockers=[x]))
    depends_on_x = {v for v in graph if x in ancestors([v], blockers=[x])}
    examples = Examples(model=model)
    operands = [np.zeros(1)]
    for variable in graph:
        if variable in depends_on_x and variable is not x:
            node = variable.owner
            if isinstance(node.op, Elemwise):
                operands += [np.ravel(examples(v)) for v in node.inputs if v not in depends_on_x]
    numbers = np.unique(np.concatenate(operands).astype(float))
    numbers = numbers[np.isfinite(numbers)]
    return np.unique(np.quantile(numbers, np.linspace(0, 1, _MAX_LANDMARKS), method="nearest"))


class SignalSearch:
    """Tries signals on the data y of a `FamilyRV` variable that is made from the signal x.

    Any other unknowns are at example values.
    """

    def __init__(
        self, variable: TensorVariable, x: TensorVariable, y: Array, model: pm.Model | None = None
    ) -> None:
        self._variable = variable
        self._x = x
        self._y = y
        self._model = model
        self._logp = pm.logp(variable, y, warn_rvs=False)

    def logp(self, signal: Array | float) -> Array:
        """Each value's log density."""
        values = [(self._x, np.broadcast_to(signal, self._y.shape).copy())]
        with np.errstate(all="ignore"):
            return Examples(values=values, model=self._model)(self._logp)

    def _far_signals(self) -> Iterator[float]:
        """Constants to try if neither 0 nor the data's own scale suits, the likeliest first."""
        node = self._variable.owner
        landmarks = _landmarks(node.op.dist(node.inputs), self._x, self._model)
        midpoints = (landmarks[1:] + landmarks[:-1]) / 2
        for size in [*midpoints, *landmarks, *_SIZES]:
            yield size
            yield -size

    def best(self, signals: Array, axis: int) -> Array:
        """For each series, the best of these constant signals, or of our own if none will do.

        `signals` has one candidate along its first axis, and time is on `axis`.
        """

        def score(signal: Array) -> Array:
            logp = np.nan_to_num(self.logp(signal), nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE)
            return logp.sum(axis, keepdims=True)

        tried = list(signals)
        scores = [score(signal) for signal in tried]
        if (np.max(scores, 0) <= _IMPOSSIBLE).any():
            far = [np.full_like(signals[0], signal) for signal in self._far_signals()]
            scores += [score(signal) for signal in far]
            tried += far
        winners = np.argmax(scores, 0)
        return np.take_along_axis(np.array(tried), winners[None], 0)[0]

    def possible(self, signals: Iterable[Array | float]) -> Mask:
        """Which values have a density at one of these signals, or else at one of our own."""
        # A family's support may follow the signal, so each value also suggests signals.
        with np.errstate(all="ignore"):
            from_data = np.nan_to_num([self._y, np.log(self._y)], posinf=0, neginf=0)
        is_possible = np.zeros(self._y.shape, bool)
        for signal in chain(signals, from_data, self._far_signals()):
            is_possible |= np.isfinite(self.logp(signal))
            if is_possible.all():
                break
        return is_possible
