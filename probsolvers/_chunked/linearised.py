"""Applies the inverse of the Jacobian of a chunk's residual, for its derivatives."""

import functools as ft
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._bidiagonal import AbstractBidiagonalSolver, BlockBidiagonalOperator
from .._collocation.derivative import solve_with_new_matrix
from .._collocation.matrix import AbstractLinearisation, Dense
from .._collocation.stages import Stages
from .._implicit.derivative import raise_unless_solved
from .._tracing import closed, stop_gradient
from .blocks import factorise, invert_blocks, solve_factorised, transpose_factors
from .schemes import AbstractScheme, Collocation, ForwardEuler

# From a chunk's root and a right-hand side.
LinearSolve: TypeAlias = Callable[[Array, Array], Float[Array, "k d"]]

_UNSOLVED = (
    "`linear_solver` failed on the derivative of a chunk, so the gradient would be "
    "wrong. Allow it more steps, choose a smaller `chunk_size`, or use `Thomas()`."
)
_NOT_CONVERGED = (
    "The derivative of a step did not converge, so the gradient would be wrong. Check "
    "that the Jacobian has the form that `linear_solver` takes, or take shorter steps."
)


def by_blocks(
    scheme: AbstractScheme, ys: Float[Array, "k d"], solver: lx.AbstractLinearSolver
) -> LinearSolve:
    blocks = closed(lambda ys: scheme.linearise(ys, guarded=False)[1], ys)
    return eqx.Partial(_solve_blocks, solver, blocks, scheme.unit_coupling)


def by_iteration(
    scheme: Collocation,
    ys: Float[Array, "1 width"],
    linearisation: AbstractLinearisation,
) -> LinearSolve:
    """For one sub-step. Unless that fails, it has only matrices of the state's size."""
    blocks = None
    if isinstance(linearisation, Dense):
        blocks = closed(lambda ys: scheme.linearise(ys, guarded=False)[1].diagonal, ys)
    return eqx.Partial(_iterate, scheme.stages_of(0, scheme.y0), linearisation, blocks)


def by_substitution(scheme: ForwardEuler) -> LinearSolve:
    """It forms no matrix."""
    times = scheme.steps.times[:-1]
    slope = closed(scheme.slope, times[0], scheme.y0)
    return eqx.Partial(_substitute, slope, times, scheme.lengths, scheme.y0)


def _solve_blocks(
    solver: lx.AbstractLinearSolver,
    blocks: Callable[[Array], BlockBidiagonalOperator],
    unit_coupling: bool,
    ys: Float[Array, "k d"],
    rhs: Float[Array, "k d"],
) -> Float[Array, "k d"]:
    # Not `lx.linear_solve`: its derivative raises on a NaN, even under `throw=False`.
    operator = blocks(ys)
    frozen = stop_gradient(operator)
    factors = factorise(solver, frozen, invert_blocks(frozen.diagonal), unit_coupling)
    transposed = transpose_factors(solver, factors)

    def solve(factors: Any, _: Callable, vector: Array) -> Array:
        x = solve_factorised(solver, factors, vector)
        if isinstance(solver, AbstractBidiagonalSolver):
            return x
        return raise_unless_solved(x, vector, _UNSOLVED)

    return jax.lax.custom_linear_solve(
        operator.mv, rhs, ft.partial(solve, factors), ft.partial(solve, transposed)
    )


def _iterate(
    stages: Stages,
    linearisation: AbstractLinearisation,
    blocks: Callable[[Array], Float[Array, "1 width width"]] | None,
    ys: Float[Array, "1 width"],
    rhs: Float[Array, "1 width"],
) -> Float[Array, "1 width"]:
    shape, (frozen, root) = stages.at_rest().shape, stop_gradient((blocks, ys))
    return solve_with_new_matrix(
        stages,
        linearisation,
        ys.reshape(shape) - stages.y[None],
        rhs.reshape(shape),
        message=_NOT_CONVERGED,
        exact=None if frozen is None else lambda: frozen(root)[0],
    ).reshape(rhs.shape)


def _substitute(
    slope: Callable[[Array, Array], Float[Array, " d"]],
    times: Float[Array, " k"],
    lengths: Float[Array, "k 1"],
    y0: Float[Array, " d"],
    ys: Float[Array, "k d"],
    rhs: Float[Array, "k d"],
) -> Float[Array, "k d"]:
    def step(dy: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        t, length, y, rhs = inputs
        # In padding the field may be NaN. One mask is for each direction of the pass.
        real = length != 0
        _, change = jax.jvp(lambda y: slope(t, y), (y,), (jnp.where(real, dy, 0),))
        dy = dy + length * jnp.where(real, change, 0) + rhs
        return dy, dy

    starts = jnp.concatenate([y0[None], ys[:-1]])
    return jax.lax.scan(step, jnp.zeros_like(y0), (times, lengths, starts, rhs))[1]
