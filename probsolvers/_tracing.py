"""Control flow and inspection of traced code. The only user of `equinox.internal`."""

import functools as ft
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np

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
    if isinstance(condition, bool):
        return compute() if condition else default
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
    treedef = jax.tree.structure(shapes)

    def call(constants: list[Any], *inputs: Any) -> T:
        arrays = filter(eqx.is_array, jax.tree.leaves(inputs))
        with jax.debug_nans(False):  # Some of JAX's own functions use NaNs inside.
            outputs = jax.core.eval_jaxpr(traced, constants, *arrays)  # pyright: ignore[reportAttributeAccessIssue]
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


def differentiate_if_finite(compute: Callable[[], T]) -> T:
    """`compute()`, which passes on no gradient unless it is finite."""
    return differentiate_if(_with_finiteness, closed(compute), None)[0]


def _with_finiteness(compute: Callable[[], T], _: None) -> tuple[T, Flag]:
    output = compute()
    return output, all_finite(output)


def moving_with(other: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivative of `other` added to its own."""
    return value + (other - jax.lax.stop_gradient(other))


def pack(tree: Any, dtype: np.dtype) -> jax.Array:
    """Every leaf in one vector. In a loop, each array costs kernels of its own."""
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in jax.tree.leaves(tree)])


def unpack(vector: jax.Array, like: T) -> T:
    leaves, treedef = jax.tree.flatten(like)
    pieces = jnp.split(vector, np.cumsum([x.size for x in leaves[:-1]]))
    pairs = zip(pieces, leaves, strict=True)
    return treedef.unflatten([x.reshape(y.shape).astype(y.dtype) for x, y in pairs])


def traces(fn: Callable[..., Any], *inputs: Any) -> bool:
    """Whether JAX has all the rules that `fn` needs."""
    try:
        jax.eval_shape(lambda *xs: fn(*xs), *inputs)
    except Exception:  # A missing rule surfaces as almost any exception.
        return False
    return True


def is_opaque(fn: Callable[..., Any], *inputs: jax.Array) -> bool:
    """Whether `fn` lacks a second derivative in forward mode, as a `custom_vjp` does.

    The first is for us, and the second for the user's own gradient.
    """

    def push(*xs: jax.Array) -> Any:
        return jax.jvp(lambda *xs: fn(*xs), xs, xs)[1]

    return not traces(lambda *xs: jax.jvp(push, xs, xs), *inputs)


def linear_part(
    fn: Callable[[jax.Array], jax.Array], x: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """That of a `custom_vjp` cannot be batched, unlike the transpose of its rule."""
    _, apply = jax.linearize(fn, x)
    if traces(jax.vmap(apply), x[None]):
        return apply

    def transposed_twice(change: jax.Array) -> jax.Array:
        return jax.linear_transpose(jax.linear_transpose(apply, x), x)((change,))[0]

    return transposed_twice if traces(transposed_twice, x) else apply


def map_over_time(fn: Callable[..., T], *series: jax.Array) -> T:
    """`jax.vmap`, or a loop if `fn` calls back into Python in a way that forbids it."""
    once = jax.jit(lambda *inputs: fn(*inputs))  # So that it is traced once.
    if traces(jax.vmap(once), *series):
        return jax.vmap(once)(*series)
    return jax.lax.map(lambda inputs: once(*inputs), series)
