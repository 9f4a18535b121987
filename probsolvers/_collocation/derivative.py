"""The linear system that gives the derivative of a step's stages."""

import functools as ft
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._implicit.derivative import raise_unless_solved
from .._implicit.linear import MAX_SWEEPS, peak, unsolved_part
from .._tracing import replace_where, stop_gradient
from .._types import Scalar
from .matrix import AbstractLinearisation, AbstractNewtonMatrix
from .stages import Increments, Stages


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
        unit = peak(rhs)
        x, change = _richardson(precondition, apply, rhs / unit)
        # Corrections are also small if the matrix is far too stiff.
        left = unsolved_part(apply, x, rhs / unit, accuracy)
        converged = (change <= accuracy * jnp.max(jnp.abs(x))) & jnp.all(left == 0)
        x = unit * x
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
    small = jnp.finfo(rhs.dtype).eps ** 0.75

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, before, _ = carry
        correction = precondition(rhs - apply(x))
        x, change = x + correction, jnp.max(jnp.abs(correction), axis=0)
        size = jnp.max(jnp.abs(x), axis=0)
        # A small component goes on while it gains digits. It may be only rounding.
        gains = (change > small * size) & (change < before / 2)
        gains = gains & (change > small**3 * jnp.max(size))
        goes_on = jnp.any(gains | (change > small * jnp.max(size)))
        return count + 1, x, change, goes_on & (count + 1 < MAX_SWEEPS)

    count, unknown = jnp.zeros((), jnp.int32), jnp.full_like(rhs[0], jnp.inf)
    start = (count, jnp.zeros_like(rhs), unknown, jnp.asarray(True))
    _, x, change, _ = jax.lax.while_loop(lambda x: x[-1], sweep, start)
    return x, jnp.max(change)
