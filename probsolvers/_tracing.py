"""Control flow and inspection of traced code. The only user of `equinox.internal`."""

import functools as ft
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from ._types import BoolLike, Flag

T = TypeVar("T")


def select(condition: BoolLike, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def prepend(first: T, rest: T) -> T:
    """Stack `first` on the leading axis of `rest`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def repeat(tree: T, count: int) -> T:
    """`count` copies of every leaf, on a new leading axis."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), tree)


def all_finite(tree: Any) -> Flag:
    each = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree)]
    return ft.reduce(jnp.logical_and, each)


def replace_where(condition: BoolLike, compute: Callable[[], T], default: T) -> T:
    """`compute()` where `condition` holds, and `default` elsewhere.

    Unlike `lax.cond` under `vmap`, it skips the work if no member needs it.
    """
    return jax.lax.cond(
        eqxi.unvmap_any(jnp.asarray(condition)),
        lambda: select(condition, compute(), default),
        lambda: default,
    )


def if_all(condition: Flag, shortcut: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`. Under `vmap`, it takes the shortcut only if every member may."""
    return jax.lax.cond(eqxi.unvmap_all(condition), shortcut, otherwise)


def stop_gradient(tree: T) -> T:
    """`lax.stop_gradient`, for a pytree with leaves that are not arrays."""
    arrays, others = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), others)


def closed(fn: Callable[..., T], *inputs: Any) -> Callable[..., T]:
    """`fn`, traced for such inputs, as a pytree of the arrays that it closes over."""
    # `eqx.filter_closure_convert` compares shardings, which fails inside `shard_map`.
    traced, shapes, static = eqx.filter_make_jaxpr(lambda *xs: fn(*xs))(*inputs)
    jaxpr, treedef = traced.jaxpr, jax.tree.structure(shapes)

    def call(constants: list[Any], *inputs: Any) -> T:
        arrays = filter(eqx.is_array, jax.tree.leaves(inputs))
        outputs = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arrays)
        return eqx.combine(treedef.unflatten(outputs), static)

    return jax.tree_util.Partial(call, list(traced.consts))


def without_gradient(compute: Callable[[], T]) -> T:
    """`compute()`, which JAX never tries to differentiate, whatever it closes over."""
    return stop_gradient(closed(compute))()


@eqx.filter_custom_jvp
def differentiate_if(
    fn: Callable[[Any, Any], tuple[T, Flag]], inputs: Any, constants: Any
) -> tuple[T, Flag]:
    """`fn(inputs, constants)`: an output, and whether gradients may reach `inputs`.

    Masking the output alone would pass them 0 * NaN. `fn` must close over no array.
    """
    return fn(inputs, constants)


@differentiate_if.def_jvp
def _differentiate_if_jvp(primals: tuple, tangents: tuple) -> tuple:
    fn, inputs, constants = primals
    is_moved = jax.tree.map(lambda _, dx: dx is not None, inputs, tangents[1])
    moved, others = eqx.partition(inputs, is_moved)
    output, push, valid = jax.linearize(
        lambda x: fn(eqx.combine(x, others), constants), moved, has_aux=True
    )
    masked = jax.tree.map(lambda dx: jnp.where(valid, dx, 0), tangents[1])
    return (output, valid), (push(masked), np.zeros((), jax.dtypes.float0))


def pack(tree: Any, dtype: np.dtype) -> jax.Array:
    """Every leaf in one vector. In a loop, each array costs kernels of its own."""
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in jax.tree.leaves(tree)])


def unpack(vector: jax.Array, like: T) -> T:
    leaves, treedef = jax.tree.flatten(like)
    pieces = jnp.split(vector, np.cumsum([x.size for x in leaves[:-1]]))
    pairs = zip(pieces, leaves, strict=True)
    return treedef.unflatten([x.reshape(y.shape).astype(y.dtype) for x, y in pairs])


def primitive_names(traced: ClosedJaxpr | Jaxpr) -> Iterator[str]:
    """The name of every primitive in a traced function, nested ones included."""
    for equation in traced.eqns:
        yield equation.primitive.name
        for parameter in jax.tree.leaves(equation.params):
            if isinstance(parameter, ClosedJaxpr | Jaxpr):
                yield from primitive_names(parameter)


def is_opaque(fn: Callable[..., Any], *inputs: Any) -> bool:
    """Whether the derivatives of `fn` may run out at some order.

    Trying is not enough: the user's own gradient needs one order more than we do.
    """
    names = primitive_names(jax.make_jaxpr(lambda *xs: fn(*xs))(*inputs))
    marks = ("custom_vjp", "pure_callback", "io_callback", "ffi_call")
    return any(name.startswith(marks) for name in names)


def map_over_time(fn: Callable[..., T], *series: jax.Array) -> T:
    """`jax.vmap`, or a loop if `fn` calls back into Python, which may forbid that."""
    once = jax.jit(lambda *inputs: fn(*inputs))  # So that it is traced once.
    traced = jax.make_jaxpr(once)(*(x[0] for x in series))
    if {"pure_callback", "io_callback"} & set(primitive_names(traced)):
        return jax.lax.map(lambda inputs: once(*inputs), series)
    return jax.vmap(once)(*series)


def call_if_finite(traced: ClosedJaxpr, *inputs: Any) -> tuple[jax.Array, Flag]:
    """The output of a traced function, and whether it is finite.

    If it is not, it passes no gradient to the inputs or to anything closed over.
    Masking the output alone would pass them 0 * NaN.
    """
    constants = list(traced.consts)

    @jax.jit
    def call(constants: list[Any], inputs: tuple[Any, ...]) -> jax.Array:
        (output,) = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(*inputs)
        return output

    # XLA merges the two calls, since they differ only in their gradients.
    live = (constants, inputs)
    frozen = jax.lax.stop_gradient(live)
    finite = all_finite(call(*frozen))
    return call(*select(finite, live, frozen)), finite
