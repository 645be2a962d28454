"""A path that is a variable of the model."""

import numpy as np

from .._kernels.runtime.jit import Array
from .._model.series import Series
from .._model.variable import determined_states
from .problem import Problem


class PathVariable:
    """A path that is in the model: its buffer, and how it becomes a value variable."""

    def __init__(self, problem: Problem, series: list[Series]) -> None:
        dlm, (T, _, p) = series[0].dlm, series[0].shape
        self.name, self.series = problem.model.rvs_to_values[dlm.path].name, series
        self.buffer = np.zeros((len(series), T, p))
        batch = tuple(n + 1 for n in series[-1].position)
        self.shape = (*batch, T) if dlm.labels.is_scalar_state else (*batch, T, p)
        marks = np.broadcast_to(problem.trace(determined_states(dlm.inputs)), (*batch, T, p))
        self.unused = marks.reshape(self.buffer.shape) if marks.any() else None

    def value(self, rng: np.random.Generator) -> Array:
        value = self.buffer.copy()
        if self.unused is not None:
            value[self.unused] = rng.standard_normal(self.unused.sum())
        return value.reshape(self.shape)
