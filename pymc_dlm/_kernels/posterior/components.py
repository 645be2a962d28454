"""Each component's share of the fitted values."""

from typing import NamedTuple

import numpy as np

from ..linalg.dense import at
from ..runtime.jit import Array, Indices


class Contributions(NamedTuple):
    """A path, with the component to which each state belongs."""

    F: Array
    A: Array
    theta: Array  # (T, p)
    part: Indices  # (p,) the row of `out` for each state
    out: Array  # (parts + 1, T, m), with the fitted values last


def add_up_parts(parts: Contributions, rng: np.random.Generator) -> float:
    """Task: split F θ by component. A state whose row is the last has no component."""
    F, A, theta, part, out = parts.F, parts.A, parts.theta, parts.part, parts.out
    last = len(out) - 1
    out.fill(0.0)
    for t in range(len(theta)):
        for i in range(F.shape[1]):
            fitted = A[at(A, t), i]
            for k in range(len(part)):
                term = F[at(F, t), i, k] * theta[t, k]
                out[part[k], t, i] += term
                fitted += term
            out[last, t, i] = fitted
    return 0.0
