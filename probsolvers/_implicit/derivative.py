"""Derivatives of a root, by the implicit function theorem."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._tracing import all_finite, closed
from .refining import Refining

T = TypeVar("T")

_NUM_CHECKPOINTS = 3


def with_implicit_derivative(
    root: T, residual: Callable[[T], T], solve_linearised: Callable[[T, T], T]
) -> T:
    """`root`, with the derivatives of every order that `residual(root) = 0` implies.

    `solve_linearised(root, rhs)` applies the inverse of the residual's Jacobian. It is
    traced only for a derivative, when the present trace may have ended. So unlike
    `residual` it must close over no array: make it an `eqx.Partial` of arrays and of
    `closed` functions.
    """
    root = jax.lax.stop_gradient(root)
    return _attach(root, closed(residual, root), solve_linearised)


def raise_unless_solved(x: Array, rhs: Array, message: str) -> Array:
    """For the solution of a backward pass, which has no result to report NaN in.

    A rejected step gets a cotangent of zero, and may fail.
    """
    matters = all_finite(rhs) & jnp.any(rhs != 0)
    return eqx.error_if(x, matters & ~all_finite(x), message)


def with_lasting_jvp(fn: Callable[..., T], rule: Callable) -> Callable[..., T]:
    """`eqx.filter_custom_jvp`, for an `fn` whose own derivative would be wrong.

    On JAX 0.10, reverse mode through a `scan` replaces such a function by its body, and
    the next derivative loses the rule. It does not look inside a checkpoint, so the
    body holds the rule again. An outer `scan` uses up one more checkpoint if the whole
    inner one is constant in it.
    """

    def with_rule(fn: Callable[..., T]) -> Callable[..., T]:
        custom = eqx.filter_custom_jvp(fn)
        custom.def_jvp(rule)
        return custom

    for _ in range(_NUM_CHECKPOINTS):
        fn = eqx.filter_checkpoint(with_rule(fn), prevent_cse=False)
    return with_rule(fn)


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Through itself, so that the next derivative sees the root move.
    root = _attach(*primals)
    _, residual, solve_linearised = primals
    if not jax.tree.leaves(tangents[1]):
        return root, jax.tree.map(jnp.zeros_like, root)
    _, drift = eqx.filter_jvp(lambda fn: fn(root), (residual,), (tangents[1],))
    drift = jax.tree.map(
        lambda x, dx: jnp.zeros_like(x) if dx is None else -dx, root, drift
    )
    if isinstance(solve_linearised, Refining):
        return root, solve_linearised.tangent(root, drift, residual, tangents[1])
    return root, solve_linearised(root, drift)


_attach = with_lasting_jvp(lambda root, residual, solve_linearised: root, _attach_jvp)
