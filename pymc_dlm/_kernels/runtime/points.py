"""The tape's code run for many points at once, so that one observation's code serves them all."""

import math
from typing import NamedTuple

import numpy as np

from .elementary import exp_all, log1p_all, log_all
from .jit import Array, Indices, inline, inline_reduction, kernel
from .tape import Op, apply
from .tasks import call_back


class Points(NamedTuple):
    """Code, and its inputs at n points. A row of `work` is one of its registers at some points."""

    code: Indices
    work: Array  # (rows, points at a time); its last row is scratch
    x_row: int  # the row of `work` for the signal
    result_row: int
    x: Array  # the signal
    entries: Indices  # (n,) the entry of x that each point reads
    columns: Array  # (rows, n) known numbers
    column_rows: Indices  # their rows of `work`
    registers: Array
    places: Indices  # (rows, n) where other inputs are in `registers`
    place_rows: Indices  # their rows of `work`
    scalars: Indices  # (rows, 2) a row, and the one register that fills it
    out: Array  # like x, or empty


@inline
def _arithmetic(op: int, a: Array, b: Array, out: Array, n: int) -> None:
    if op == Op.ADD:
        for i in range(n):
            out[i] = a[i] + b[i]
    elif op == Op.SUB:
        for i in range(n):
            out[i] = a[i] - b[i]
    elif op == Op.MUL:
        for i in range(n):
            out[i] = a[i] * b[i]
    else:
        for i in range(n):
            out[i] = a[i] / b[i]


@inline
def _logic(op: int, a: Array, b: Array, c: Array, out: Array, n: int) -> None:
    if op == Op.SWITCH:
        for i in range(n):
            first = b[i]
            second = c[i]
            out[i] = first if a[i] != 0 else second
    elif op == Op.GUARD:
        for i in range(n):
            value = a[i]
            out[i] = value if b[i] != 0 else -math.inf
    elif op == Op.AND:
        for i in range(n):
            out[i] = 1.0 if (a[i] != 0) & (b[i] != 0) else 0.0
    elif op == Op.OR:
        for i in range(n):
            out[i] = 1.0 if (a[i] != 0) | (b[i] != 0) else 0.0
    elif op == Op.LT:
        for i in range(n):
            out[i] = 1.0 if a[i] < b[i] else 0.0
    elif op == Op.LE:
        for i in range(n):
            out[i] = 1.0 if a[i] <= b[i] else 0.0
    else:
        for i in range(n):
            out[i] = 1.0 if a[i] == b[i] else 0.0


@kernel
def _logistic(op: int, a: Array, out: Array, small: Array, n: int) -> None:
    """SIGMOID or SOFTPLUS, through exp(−|a|), which cannot overflow. `small` is scratch."""
    for i in range(n):
        out[i] = -abs(a[i])
    exp_all(out, small, n)
    if op == Op.SIGMOID:
        for i in range(n):
            e = small[i]
            out[i] = (1.0 if a[i] > 0 else e) / (1 + e)
    else:
        log1p_all(small, out, n)
        for i in range(n):
            value = a[i]
            out[i] += value if value > 0 else 0.0


@kernel
def _run(code: Indices, work: Array, n: int) -> None:
    """Run the code at n points. The common operations have loops that vectorise."""
    for row in range(len(code)):
        op = code[row, 0]
        out = work[code[row, 1]]
        a, b, c = work[code[row, 2]], work[code[row, 3]], work[code[row, 4]]
        if op <= Op.DIV:
            _arithmetic(op, a, b, out, n)
        elif Op.SWITCH <= op <= Op.EQ:
            _logic(op, a, b, c, out, n)
        elif op == Op.EXP:
            exp_all(a, out, n)
        elif op == Op.LOG:
            log_all(a, out, n)
        elif op == Op.LOG1P:
            log1p_all(a, out, n)
        elif op == Op.SIGMOID or op == Op.SOFTPLUS:
            _logistic(op, a, out, work[-1], n)
        elif op < Op.JOIN:
            for i in range(n):
                out[i] = apply(op, a[i], b[i], c[i])
        elif op == Op.CALL:
            call_back(int(c[0]), int(b[0]))


@inline
def _gather(source: Array, places: Indices, out: Array) -> None:
    for i in range(len(places)):
        out[i] = source[np.uint64(places[i])]


@inline_reduction
def _sum(values: Array, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += values[i]
    return total


def sum_points(points: Points, rng: np.random.Generator) -> float:
    """Task: the sum of the results. If there is an `out`, each is added to its entry instead."""
    work, out, scalars = points.work, points.out, points.scalars
    total = 0.0
    for k in range(len(scalars)):
        work[scalars[k, 0]].fill(points.registers[scalars[k, 1]])
    for first in range(0, len(points.entries), work.shape[1]):
        index = points.entries[first : first + work.shape[1]]
        n = len(index)
        _gather(points.x, index, work[points.x_row])
        for k, row in enumerate(points.column_rows):
            column, target = points.columns[k, first:], work[row]
            for i in range(n):
                target[i] = column[i]
        for k, row in enumerate(points.place_rows):
            _gather(points.registers, points.places[k, first : first + n], work[row])
        _run(points.code, work, n)
        result = work[points.result_row]
        if len(out):
            for i in range(n):
                out[np.uint64(index[i])] += result[i]
        else:
            total += _sum(result, n)
    return total
