"""Proofs about how values depend on some inputs: as a common factor, or as a polynomial."""

import math
from collections import Counter
from collections.abc import Iterable

from .._kernels.runtime.tape import Op
from .nodes import Node, Tape, Value, in_order

# A product of powers of nodes. The empty one is anything that does not depend on the inputs.
Monomial = frozenset[tuple[Node, int]]
CONSTANT: Monomial = frozenset()


def _product(a: Monomial, b: Monomial, power: int) -> Monomial:
    powers = Counter(dict(a))
    for node, exponent in b:
        powers[node] += power * exponent
    return frozenset(item for item in powers.items() if item[1])


def monomials(dependent: Iterable[Node]) -> dict[Value, Monomial]:
    """For each node that depends on some inputs, the factor that carries all that dependence."""
    found: dict[Value, Monomial] = {}
    for node in in_order(dependent):
        a, b = (*(found.get(arg, CONSTANT) for arg in node.args), CONSTANT, CONSTANT)[:2]
        if node.op in (Op.MUL, Op.DIV):
            found[node] = _product(a, b, 1 if node.op is Op.MUL else -1)
        elif node.op is Op.POW and isinstance(node.args[1], float) and node.args[1].is_integer():
            found[node] = _product(CONSTANT, a, int(node.args[1]))
        elif node.op in (Op.ADD, Op.SUB) and (a == b or node.args[0] == 0):
            found[node] = b
        else:
            found[node] = frozenset({(node, 1)})
    return found


def value_of(tape: Tape, monomial: Monomial) -> Value:
    factors = sorted(monomial, key=lambda item: item[0].index)
    return tape.fold(Op.MUL, [1.0, *(tape.apply(Op.POW, x, float(n)) for x, n in factors)])


Gradient = dict[int, Value]


def gradients(
    tape: Tape, variables: list[Node], dependent: Iterable[Node]
) -> dict[Value, Gradient | None]:
    """Each node's derivatives in `variables`, by position; None unless it is a polynomial in them.

    `dependent` holds every node that moves with the variables, whether through them or not.
    """
    found: dict[Value, Gradient | None] = {x: {j: 1.0} for j, x in enumerate(variables)}

    def combine(*parts: tuple[Gradient, Value]) -> Gradient:
        total: Gradient = {}
        for gradient, weight in parts:
            for j, slope in gradient.items():
                total[j] = tape.apply(Op.ADD, total.get(j, 0.0), tape.apply(Op.MUL, weight, slope))
        return total

    for node in in_order(dependent):
        if node in found:
            continue
        found[node] = None
        slopes = [found.get(arg, {}) for arg in node.args]
        if any(slope is None for slope in slopes):
            continue
        (x, y, _), (dx, dy, dz) = (
            (*node.args, 0.0, 0.0, 0.0)[:3],
            [s or {} for s in [*slopes, {}, {}, {}]][:3],
        )
        if node.op in (Op.ADD, Op.SUB):
            found[node] = combine((dx, 1.0), (dy, 1.0 if node.op is Op.ADD else -1.0))
        elif node.op is Op.MUL:
            found[node] = combine((dx, y), (dy, x))
        elif node.op is Op.DIV and not dy:
            found[node] = combine((dx, tape.apply(Op.DIV, 1.0, y)))
        elif node.op is Op.GUARD and not dy:
            found[node] = dx
        elif node.op is Op.SWITCH and not dx:
            found[node] = {
                j: tape.apply(Op.SWITCH, x, dy.get(j, 0.0), dz.get(j, 0.0)) for j in dy | dz
            }
    return found


def summands(tape: Tape, values: Iterable[Value]) -> list[Node]:
    """Split log densities into as many terms as possible, so that each depends on few inputs.

    A guard becomes terms of its own, each 0 or -inf. Constants are dropped, unless they are -inf.
    """
    terms: list[Node] = []
    conditions: list[Value] = []
    stack = list(values)
    while stack:
        value = stack.pop()
        if not isinstance(value, Node):
            if not math.isfinite(value):
                raise ValueError("its density is zero or undefined, whatever the parameters")
        elif value.op is Op.ADD:
            stack.extend(value.args)
        elif value.op is Op.GUARD:
            stack.append(value.args[0])
            conditions.append(value.args[1])
        else:
            terms.append(value)
    seen: set[Node] = set()
    while conditions:
        condition = conditions.pop()
        if isinstance(condition, Node) and condition not in seen:
            seen.add(condition)
            if condition.op is Op.AND:
                conditions.extend(condition.args)
            elif isinstance(term := tape.apply(Op.GUARD, 0.0, condition), Node):
                terms.append(term)
    return terms
