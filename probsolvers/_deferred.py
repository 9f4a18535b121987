"""A value that has the derivatives of a function, which is traced only for those.

It is a primitive because of `grad(vmap(...))`. A `custom_jvp` would batch the
function's derivative, and JAX cannot batch that of a `custom_vjp`, such as Diffrax's
default adjoint. This differentiates the batched function.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

S = TypeVar("S")
T = TypeVar("T")
# From the operands, and again those inputs that move, to the value's arrays.
_Flat = Callable[[list[Array], list[Array | None]], list[Array]]


def with_derivative_of(fn: Callable[..., T], inputs: tuple, value: T) -> T:
    """`value`, with the derivatives of `fn(*inputs)`. `fn` must close over no array."""
    return with_tangent_of(lambda moved, *_: fn(*moved), inputs, value)


def with_tangent_of(fn: Callable[[S, S, T], T], inputs: S, value: T) -> T:
    """`value`, with the derivative of `fn(moved, inputs, value)` by `moved`.

    `fn` must close over no array. A leaf of `moved` that has no tangent is the same
    object as in `inputs`. A further derivative sees all three arguments move.
    """
    arrays, static = eqx.partition(inputs, eqx.is_array)
    arrays, structure = jax.tree.flatten(arrays)
    values, treedef = jax.tree.flatten(jax.lax.stop_gradient(value))
    count = len(values)

    def flat(operands: list[Array], moved: list[Array | None]) -> list[Array]:
        fixed = operands[count:]
        new, old = (
            eqx.combine(structure.unflatten(x), static)
            for x in (eqx.combine(moved, fixed), fixed)
        )
        return treedef.flatten_up_to(fn(new, old, treedef.unflatten(operands[:count])))

    operands = map(jnp.asarray, (*values, *arrays))
    return treedef.unflatten(_deferred.bind(*operands, fn=flat, count=count))


def _values(*operands: Any, fn: _Flat, count: int) -> list[Any]:
    """The operands are the `count` arrays of the value, and then the inputs."""
    return list(operands[:count])


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, fn: _Flat, count: int
) -> tuple[list[Array], list[Any]]:
    # Through itself, so that the next derivative sees the value move.
    values = _deferred.bind(*primals, fn=fn, count=count)
    inputs = list(primals[count:])
    changes = [None if isinstance(x, ad.Zero) else x for x in tangents[count:]]
    moved = eqx.filter(inputs, [x is not None for x in changes])
    _, change = jax.jvp(lambda x: fn([*values, *inputs], x), (moved,), (changes,))
    return values, change


def _batch(
    axis: Any, operands: list[Array], axes: list[int | None], *, fn: _Flat, count: int
) -> tuple[list[Array], list[int | None]]:
    if all(x is None for x in axes):
        return _deferred.bind(*operands, fn=fn, count=count), [None] * count
    values = jax.vmap(lambda *xs: xs[:count], tuple(axes))(*operands)
    own = list(axes[count:])
    batched = jax.vmap(fn, ([0] * count + own, own), 0, axis.name, axis.size)
    inputs = operands[count:]
    return _deferred.bind(*values, *inputs, fn=batched, count=count), [0] * count


_deferred = Primitive("probsolvers_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_values)
_deferred.def_abstract_eval(_values)
ad.primitive_jvps[_deferred] = _jvp
batching.fancy_primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, lambda _, *xs, **params: _values(*xs, **params))
