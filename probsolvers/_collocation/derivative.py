"""The linear system that gives the derivative of a step's stages."""

import functools as ft
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._implicit.derivative import raise_unless_solved
from .._tracing import replace_where, stop_gradient
from .._types import Flag, Scalar
from .matrix import AbstractLinearisation, AbstractNewtonMatrix
from .stages import Increments, Stages

_MAX_SWEEPS = 60


def solve_with_new_matrix(
    stages: Stages,
    linearisation: AbstractLinearisation,
    increments: Increments,
    rhs: Increments,
    *,
    message: str,
    exact: Callable[[], Float[Array, "stages*size stages*size"]] | None = None,
) -> Increments:
    """`solve_linearised`, with the Jacobian at the middle stage."""
    middle = len(increments) // 2
    inputs = (stages, stages.times[middle], stages.y + increments[middle])
    linearise, inputs = stop_gradient((linearisation, inputs))
    accuracy = float(jnp.finfo(rhs.dtype).eps) ** 0.5
    return solve_linearised(
        stages.residual,
        linearise(*inputs),
        increments,
        rhs,
        accuracy=accuracy,
        message=message,
        exact=exact,
    )


def solve_linearised(
    residual: Callable[[Increments], Increments],
    matrix: AbstractNewtonMatrix,
    increments: Increments,
    rhs: Increments,
    *,
    accuracy: float,
    message: str,
    exact: Callable[[], Float[Array, "stages*size stages*size"]] | None = None,
) -> Increments:
    """With the Jacobian at each stage, by the iteration that finds the stages.

    If it misses that relative `accuracy`, it solves with the `exact` matrix. Without
    one, the result is NaN in forward mode, and reverse mode raises the `message`.
    """
    _, apply = jax.linearize(residual, increments)

    def solve(transposed: bool, apply: Callable[[Array], Array], rhs: Array) -> Array:
        precondition = matrix.solve_transposed if transposed else matrix.solve
        x, change = _richardson(precondition, apply, rhs)
        size = jnp.max(jnp.abs(x))
        converged = (change <= accuracy * size) & jnp.all(jnp.isfinite(x))
        if exact is not None:

            def directly() -> Array:
                assert exact is not None
                whole = exact().T if transposed else exact()
                return jnp.linalg.solve(whole, rhs.ravel()).reshape(rhs.shape)

            return replace_where(~converged, directly, x)
        # It cannot raise: forward mode also comes here on steps that are then rejected.
        x = jnp.where(converged, x, jnp.nan)
        return raise_unless_solved(x, rhs, message) if transposed else x

    return jax.lax.custom_linear_solve(
        apply, rhs, ft.partial(solve, False), ft.partial(solve, True)
    )


def _richardson(
    precondition: Callable[[Array], Array], apply: Callable[[Array], Array], rhs: Array
) -> tuple[Array, Scalar]:
    """The solution, and the size of its last correction."""

    def unfinished(carry: tuple[Array, ...]) -> Flag:
        count, x, change = carry
        small = jnp.finfo(x.dtype).eps ** 0.75 * jnp.max(jnp.abs(x))
        return (change > small) & (count < _MAX_SWEEPS)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, _ = carry
        correction = precondition(rhs - apply(x))
        return count + 1, x + correction, jnp.max(jnp.abs(correction))

    start = (jnp.zeros((), jnp.int32), jnp.zeros_like(rhs), jnp.max(jnp.abs(rhs)))
    _, x, change = jax.lax.while_loop(unfinished, sweep, start)
    return x, change
