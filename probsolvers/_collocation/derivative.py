"""The linear system that gives the derivative of a step's stages."""

import functools as ft
from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._implicit.derivative import raise_unless_solved
from .._implicit.linear import LinearMap, patterns, refine, richardson
from .._implicit.refining import largest_condition
from .._tracing import all_finite, linear_part, replace_where, stop_gradient
from .._types import Scalar
from .matrix import AbstractLinearisation, AbstractNewtonMatrix
from .stages import Increments, Stages

# A solve, from whether the system is transposed, its map and its right-hand side.
FallBack: TypeAlias = Callable[[bool, LinearMap, Increments], Increments]

# Pivoting leaves rounding in unknowns that should be zero. Later rounds remove it.
_ROUNDS = 4


class Preconditioner(Protocol):
    def solve(self, rhs: Increments) -> Increments: ...

    def solve_transposed(self, rhs: Increments) -> Increments: ...


def new_matrix(
    stages: Stages, linearisation: AbstractLinearisation, increments: Increments
) -> AbstractNewtonMatrix:
    """With the Jacobian at the middle stage. It has no derivative."""
    middle = len(increments) // 2
    inputs = (stages, stages.times[middle], stages.y + increments[middle])
    linearise, inputs = stop_gradient((linearisation, inputs))
    return linearise(*inputs)


def condition(
    stages: Stages, matrix: AbstractNewtonMatrix, increments: Increments
) -> Scalar:
    """Skeel's condition number of the step's equations, estimated from one sample."""
    stages, increments = stop_gradient((stages, increments))
    size = stages.size(increments)[None]
    size, weights = jnp.where(size > 0, size, 1), patterns(2, increments)
    _, terms = jax.jvp(stages.residual, (increments,), (weights[0] * size,))
    return largest_condition(jnp.abs(matrix.solve(weights[1] * terms)) / size, terms)


def solve_with_new_matrix(
    stages: Stages,
    linearisation: AbstractLinearisation,
    increments: Increments,
    rhs: Increments,
    *,
    message: str,
) -> Increments:
    """`solve_linearised`, with a `new_matrix`."""
    accuracy = float(jnp.finfo(rhs.dtype).eps) ** 0.5
    return solve_linearised(
        stages.residual,
        new_matrix(stages, linearisation, increments),
        increments,
        rhs,
        accuracy=accuracy,
        message=message,
    )


def solve_linearised(
    residual: Callable[[Increments], Increments],
    matrix: Preconditioner,
    increments: Increments,
    rhs: Increments,
    *,
    accuracy: float,
    message: str,
    fall_back: FallBack | None = None,
) -> Increments:
    """With the Jacobian at each stage, by the iteration that finds the stages.

    If it misses that relative `accuracy`, it takes the `fall_back`. Without
    one, the result is NaN in forward mode, and reverse mode raises the `message`.
    """
    apply = linear_part(residual, increments)

    def solve(transposed: bool, apply: Callable[[Array], Array], rhs: Array) -> Array:
        precondition = matrix.solve_transposed if transposed else matrix.solve
        iterate = ft.partial(richardson, precondition, apply, accuracy=accuracy)
        # Corrections are also small if the matrix is far too stiff.
        x = refine(iterate, apply, rhs, share=accuracy, max_sweeps=_ROUNDS)
        if fall_back is not None:
            compute = ft.partial(fall_back, transposed, apply, rhs)
            return replace_where(~all_finite(x), compute, x)
        # It cannot raise: forward mode also comes here on steps that are then rejected.
        return raise_unless_solved(x, rhs, message) if transposed else x

    return jax.lax.custom_linear_solve(
        apply, rhs, ft.partial(solve, False), ft.partial(solve, True)
    )
