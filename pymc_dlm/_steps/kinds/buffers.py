"""A path or a signal that is a variable of the model. Neither is held in the registers."""

import numpy as np

from ..._kernels.runtime.jit import Array
from ..._model.lookup import Dlm
from ..._model.variable import determined_states
from ..tracing.problem import Problem


class PathVariable:
    """Its buffer, with a row for each series, and how that becomes a value variable."""

    def __init__(self, problem: Problem, dlm: Dlm) -> None:
        self.series = [s for s in problem.series if s.dlm is dlm]
        (T, m, p), batch = self.series[0].shape, tuple(n + 1 for n in self.series[-1].position)
        if dlm.path is None:
            variable, n, is_vector = dlm.variable, m, dlm.form.is_vector
            marks = np.isnan(problem.arguments[dlm]["y"])
        else:
            variable, n, is_vector = dlm.path, p, dlm.labels.is_scalar_state
            marks = np.broadcast_to(problem.trace(determined_states(dlm.inputs)), (*batch, T, p))
        self.name = problem.model.rvs_to_values[variable].name
        self.buffer = np.zeros((len(self.series), T, n))
        self.shape = (*batch, T) if is_vector else (*batch, T, n)
        self.unused = marks.reshape(self.buffer.shape) if marks.any() else None

    def value(self, rng: np.random.Generator) -> Array:
        value = self.buffer.copy()
        if self.unused is not None:
            value[self.unused] = rng.standard_normal(self.unused.sum())
        return value.reshape(self.shape)
