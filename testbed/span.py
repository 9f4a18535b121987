"""The span and the work of a traced function. Neither depends on the machine.

A scan counts as its length times its body, a while loop as one pass of its body, and a
branch as the longest of its arms.
"""

import math
from collections.abc import Iterator

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal


def span(traced: ClosedJaxpr | Jaxpr) -> int:
    """The number of operations on the longest path of dependencies."""
    depths, deepest = {}, 0
    for equation in traced.eqns:
        inputs = [x for x in equation.invars if not isinstance(x, Literal)]
        depth = max((depths.get(x, 0) for x in inputs), default=0)
        depth += _repeats(equation) * max(map(span, _bodies(equation)), default=1)
        depths |= dict.fromkeys(equation.outvars, depth)
        deepest = max(deepest, depth)
    return deepest


def work(traced: ClosedJaxpr | Jaxpr) -> int:
    """The number of array entries that all operations produce."""
    return sum(
        _repeats(equation)
        * max(map(work, _bodies(equation)), default=_entries(equation))
        for equation in traced.eqns
    )


def equations(traced: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """With those of the programs nested in it."""
    for equation in traced.eqns:
        yield equation
        for body in _bodies(equation):
            yield from equations(body)


def _entries(equation: JaxprEqn) -> int:
    entries = sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
    if equation.primitive.name != "probsolvers_product":
        return entries
    # Each of a product's terms counts too.
    first, _, summed = equation.params["lacks"]
    length = equation.invars[0].aval.shape[summed - (summed > first) - 2]
    return entries * (length + 1)


def _repeats(equation: JaxprEqn) -> int:
    return equation.params["length"] if equation.primitive.name == "scan" else 1


def _bodies(equation: JaxprEqn) -> Iterator[ClosedJaxpr | Jaxpr]:
    parameters = jax.tree.leaves(equation.params)
    return (x for x in parameters if isinstance(x, ClosedJaxpr | Jaxpr))
