"""How a function depends on its inputs, as the operations in its trace show.

The answer may be too high, but is never too low.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array


class Dependence(enum.IntEnum):
    NONE = 0
    AFFINE = 1
    # It may have kinks.
    CONTINUOUS = 2
    # It may jump, and no derivative shows that.
    SWITCHING = 3


# Names of JAX's primitives. They are linear in all operands together, in any one of
# them, or in the first.
_LINEAR = """add add_any broadcast_in_dim complex concatenate conj convert_element_type
copy cumsum imag neg pad real reduce_sum reshape rev select_n slice split squeeze stack
sub transpose unstack""".split()
_PRODUCTS = "conv_general_dilated dot_general mul probsolvers_product".split()
_LINEAR_IN_FIRST = "div dynamic_slice gather".split()
_JUMPS = "argmax argmin ceil floor ge gt le le_to lt lt_to rem round sign".split()


def dependence(fn: Callable[..., Any], *inputs: Array) -> Dependence:
    traced = jax.make_jaxpr(lambda *xs: fn(*xs))(*inputs).jaxpr
    levels = [Dependence.AFFINE if jnp.size(x) else Dependence.NONE for x in inputs]
    return max(_of_trace(traced, levels), default=Dependence.NONE)


def _of_trace(traced: Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    known: dict[Any, Dependence] = dict(zip(traced.invars, inputs, strict=True))

    def read(x: Any) -> Dependence:
        is_constant = isinstance(x, Literal) or x not in known
        return Dependence.NONE if is_constant else known[x]

    for operation in traced.eqns:
        operands = [read(x) for x in operation.invars]
        if any(operands):
            outputs = _of_operation(operation, operands)
            known.update(zip(operation.outvars, outputs, strict=True))
    return list(map(read, traced.outvars))


def _of_operation(operation: JaxprEqn, operands: list[Dependence]) -> list[Dependence]:
    name, inner = operation.primitive.name, list(jaxprs_in_params(operation.params))
    if name == "jit":
        return _of_trace(inner[0], operands)
    is_linear = (
        name in _LINEAR
        or (name in _PRODUCTS and sum(map(bool, operands)) == 1)
        or (name in _LINEAR_IN_FIRST and not any(operands[1:]))
    )
    found = [*operands, Dependence.AFFINE if is_linear else Dependence.CONTINUOUS]
    if name in _JUMPS or _truncates(operation):
        found.append(Dependence.SWITCHING)
    for traced in inner:
        # In a loop or a branch, any operand may reach any other.
        found += _of_trace(traced, [max(operands)] * len(traced.invars))
    return [max(found)] * len(operation.outvars)


def _truncates(operation: JaxprEqn) -> bool:
    if operation.primitive.name != "convert_element_type":
        return False
    return not jnp.issubdtype(operation.params["new_dtype"], jnp.inexact)
