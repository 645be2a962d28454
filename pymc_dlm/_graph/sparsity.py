"""Finding the constant zeros of large tensors, so that tracing can pass over them.

A diagonal V of m columns has m² entries, and m nodes. NumPy may look at every entry, but a Python
loop should see only the nodes.
"""

import math
from collections import defaultdict

import numpy as np

from .._types import Mask
from .nodes import Node, Tensor, is_symbolic, nonzero_entries

# With fewer entries than this, looking for zeros saves no time.
_LARGE = 1000


def is_large(*tensors: Tensor) -> bool:
    """Whether the tensors broadcast to many entries."""
    return np.broadcast(*tensors).size >= _LARGE


def is_nonzero(tensor: Tensor) -> Mask:
    """Where an entry is a node, or a number other than zero."""
    return tensor.astype(bool)


def has_finite_constants(tensor: Tensor) -> bool:
    """Whether each entry is a node or is finite, so that its product with zero vanishes."""
    if not is_symbolic(tensor):
        return bool(np.isfinite(tensor).all())
    _, values = nonzero_entries(tensor)
    return all(isinstance(x, Node) or math.isfinite(x) for x in values)


def shared_terms(a: Tensor, b: Tensor) -> dict[tuple[int, int], list[int]]:
    """For each (i, j) that has any, the k at which neither a[i, k] nor b[k, j] is zero."""
    columns_by_row = [np.flatnonzero(row).tolist() for row in is_nonzero(b)]
    terms = defaultdict(list)
    for i, k in np.argwhere(is_nonzero(a)).tolist():
        for j in columns_by_row[k]:
            terms[i, j].append(k)
    return terms
