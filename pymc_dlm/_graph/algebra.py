"""Proofs about how the values on a tape depend on some of its inputs.

An exact draw is valid only if a parameter enters the model in a certain way: a variance as a
common factor of W, say, or a coefficient linearly in A. These functions show that from the tape's
code, so the answer holds at every value of the parameters. They may fail to see a structure that
is there, but they never claim one that is not.
"""

import math
from collections import Counter
from collections.abc import Iterable

from .._kernels.runtime.tape import Op
from .derivatives import chain_rule, product_rule
from .nodes import Node, Tape, Value, in_order

# A product of powers of nodes, as (node, exponent) pairs.
Monomial = frozenset[tuple[Node, int]]
# The empty product belongs to anything that does not depend on the inputs.
CONSTANT: Monomial = frozenset()
# A value's derivative in each variable that it depends on, by that variable's position.
Gradient = dict[int, Value]


def _times_power(a: Monomial, b: Monomial, power: int) -> Monomial:
    """a · b^power."""
    exponents = Counter(dict(a))
    for node, exponent in b:
        exponents[node] += power * exponent
    return frozenset((node, exponent) for node, exponent in exponents.items() if exponent)


def _monomial_of(node: Node, known: dict[Value, Monomial]) -> Monomial:
    """A node's monomial, from those of its arguments. At worst it is the node itself."""
    itself = frozenset({(node, 1)})
    if node.op not in (Op.MUL, Op.DIV, Op.POW, Op.ADD, Op.SUB):
        return itself
    left, right = node.args
    a = known.get(left, CONSTANT)
    b = known.get(right, CONSTANT)
    if node.op is Op.MUL:
        return _times_power(a, b, 1)
    if node.op is Op.DIV:
        return _times_power(a, b, -1)
    if node.op is Op.POW:
        if isinstance(right, float) and right.is_integer():
            return _times_power(CONSTANT, a, int(right))
        return itself
    # A sum or a difference keeps a factor that both of its sides have.
    if a == b or left == 0:
        return b
    return itself


def monomials(dependent: Iterable[Node]) -> dict[Value, Monomial]:
    """For each node that depends on some inputs, the factor that carries all that dependence.

    `dependent` holds those inputs and nodes. If s is such an input and k is not, the monomial of
    3 s² + k s² is s², and that of s² + k is the sum itself.
    """
    known: dict[Value, Monomial] = {}
    for node in in_order(dependent):
        known[node] = _monomial_of(node, known)
    return known


def value_of(tape: Tape, monomial: Monomial) -> Value:
    """Write a monomial on the tape."""
    pairs = sorted(monomial, key=lambda pair: pair[0].index)
    powers = [tape.apply(Op.POW, node, float(exponent)) for node, exponent in pairs]
    return tape.fold(Op.MUL, [1.0, *powers])


def _stays_polynomial(node: Node, of_args: list[Gradient]) -> bool:
    """Whether a node is a polynomial in the variables, if its arguments are."""
    if node.op in (Op.DIV, Op.GUARD):
        # The second argument is a divisor or a condition.
        return not of_args[1]
    if node.op is Op.SWITCH:
        return not of_args[0]
    return node.op in (Op.ADD, Op.SUB, Op.MUL)


def _polynomial_gradient(tape: Tape, node: Node, of_args: list[Gradient]) -> Gradient:
    """The gradient of a polynomial node, from those of its arguments."""
    if node.op is Op.DIV:
        # The divisor is free of the variables, so one reciprocal serves them all.
        numerator, divisor = node.args
        reciprocal = tape.apply(Op.DIV, 1.0, divisor)
        return {
            j: product_rule(tape, reciprocal, numerator, 0.0, slope)
            for j, slope in of_args[0].items()
        }
    positions = dict.fromkeys(j for gradient in of_args for j in gradient)
    return {j: chain_rule(tape, node, [each.get(j, 0.0) for each in of_args]) for j in positions}


def gradients(
    tape: Tape, variables: list[Node], dependent: Iterable[Node]
) -> dict[Value, Gradient | None]:
    """Each node's gradient in `variables`, or None if it is not a polynomial in them.

    `dependent` holds every node that moves with the variables, whether through them or not.
    """
    known: dict[Value, Gradient | None] = {x: {j: 1.0} for j, x in enumerate(variables)}
    for node in in_order(dependent):
        if node in known:
            continue
        of_args = [known.get(arg, {}) for arg in node.args]
        polynomials = [gradient for gradient in of_args if gradient is not None]
        if len(polynomials) == len(of_args) and _stays_polynomial(node, polynomials):
            known[node] = _polynomial_gradient(tape, node, polynomials)
        else:
            known[node] = None
    return known


def summands(tape: Tape, values: Iterable[Value]) -> list[Node]:
    """Split log densities into as many terms as possible, so that each depends on few inputs.

    A guard becomes terms of its own, each 0 or -inf. Finite constants are dropped, and any other
    constant is refused.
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
            guarded, condition = value.args
            stack.append(guarded)
            conditions.append(condition)
        else:
            terms.append(value)
    return terms + _guard_terms(tape, conditions)


def _guard_terms(tape: Tape, conditions: list[Value]) -> list[Node]:
    """A term for each distinct part of the conditions: 0 where it holds, and -inf elsewhere."""
    terms: list[Node] = []
    seen: set[Node] = set()
    stack = list(conditions)
    while stack:
        condition = stack.pop()
        if not isinstance(condition, Node) or condition in seen:
            continue
        seen.add(condition)
        if condition.op is Op.AND:
            stack.extend(condition.args)
            continue
        term = tape.apply(Op.GUARD, 0.0, condition)
        if isinstance(term, Node):
            terms.append(term)
    return terms
