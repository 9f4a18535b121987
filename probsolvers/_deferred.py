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

T = TypeVar("T")
# From the inputs' arrays to the value's.
_Flat = Callable[..., list[Array]]


def with_derivative_of(fn: Callable[..., T], inputs: tuple, value: T) -> T:
    """`value`, with the derivatives of `fn(*inputs)`. `fn` must close over no array."""
    arrays, static = eqx.partition(inputs, eqx.is_array)
    arrays, structure = jax.tree.flatten(arrays)
    values, treedef = jax.tree.flatten(jax.lax.stop_gradient(value))

    def flat(*arrays: Array) -> list[Array]:
        output = fn(*eqx.combine(structure.unflatten(arrays), static))
        return treedef.flatten_up_to(output)

    operands = map(jnp.asarray, (*values, *arrays))
    return treedef.unflatten(_deferred.bind(*operands, fn=flat, count=len(values)))


def _values(*operands: Any, fn: _Flat, count: int) -> list[Any]:
    """The operands are the `count` arrays of the value, and then the inputs."""
    return list(operands[:count])


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, fn: _Flat, count: int
) -> tuple[list[Array], list[Any]]:
    # Through itself, so that the next derivative sees the value move.
    values = _deferred.bind(*primals, fn=fn, count=count)
    inputs, changes = list(primals[count:]), list(tangents[count:])
    is_moved = [not isinstance(x, ad.Zero) for x in changes]
    moved, others = eqx.partition(inputs, is_moved)
    changes = [x if moves else None for x, moves in zip(changes, is_moved, strict=True)]
    _, change = jax.jvp(lambda x: fn(*eqx.combine(x, others)), (moved,), (changes,))
    return values, change


def _batch(
    axis: Any, operands: list[Array], axes: list[int | None], *, fn: _Flat, count: int
) -> tuple[list[Array], list[int | None]]:
    if all(x is None for x in axes):
        return _deferred.bind(*operands, fn=fn, count=count), [None] * count
    values = jax.vmap(lambda *xs: xs[:count], tuple(axes))(*operands)
    batched = jax.vmap(fn, tuple(axes[count:]), 0, axis.name, axis.size)
    inputs = operands[count:]
    return _deferred.bind(*values, *inputs, fn=batched, count=count), [0] * count


_deferred = Primitive("probsolvers_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_values)
_deferred.def_abstract_eval(_values)
ad.primitive_jvps[_deferred] = _jvp
batching.fancy_primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, lambda _, *xs, **params: _values(*xs, **params))
