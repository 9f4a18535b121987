"""Applies the inverse of the Jacobian of a chunk's residual, for its derivatives."""

import functools as ft
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._bidiagonal import AbstractBidiagonalSolver, BlockBidiagonalOperator, Thomas
from .._collocation.derivative import FallBack, condition, new_matrix, solve_linearised
from .._collocation.matrix import AbstractLinearisation, Dense
from .._collocation.stages import Stages
from .._implicit.derivative import raise_unless_solved
from .._implicit.linear import LinearMap, richardson
from .._implicit.refining import Inverse, Refining, largest_condition
from .._linalg import identity, inverse
from .._tracing import closed, stop_gradient
from .blocks import factorise, invert_blocks, solve_factorised, transpose_factors
from .schemes import AbstractScheme, Collocation, ForwardEuler

# From a chunk's root and a right-hand side.
LinearSolve: TypeAlias = Callable[[Array, Array], Float[Array, "k d"]]

# Enough for a condition number of about 100 / eps.
_MAX_SWEEPS = 10_000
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
    return Refining(
        eqx.Partial(_inverse_of_chunk, solver, blocks, scheme.unit_coupling)
    )


def by_iteration(
    scheme: Collocation,
    ys: Float[Array, "1 width"],
    linearisation: AbstractLinearisation,
) -> LinearSolve:
    """For one sub-step. Unless that fails, it has only matrices of the state's size."""
    blocks = None
    if isinstance(linearisation, Dense):
        blocks = closed(lambda ys: scheme.linearise(ys, guarded=False)[1].diagonal, ys)
    stages = scheme.stages_of(0, scheme.y0)
    return Refining(eqx.Partial(_inverse_of_step, stages, linearisation, blocks))


def by_substitution(scheme: ForwardEuler) -> LinearSolve:
    """It forms no matrix."""
    times = scheme.steps.times[:-1]
    slope = closed(scheme.slope, times[0], scheme.y0)
    return eqx.Partial(_substitute, slope, times, scheme.lengths, scheme.y0)


def _inverse_of_chunk(
    solver: lx.AbstractLinearSolver,
    blocks: Callable[[Array], BlockBidiagonalOperator],
    unit_coupling: bool,
    ys: Float[Array, "k d"],
) -> Inverse:
    # Not `lx.linear_solve`: its derivative raises on a NaN, even under `throw=False`.
    operator = blocks(ys)
    frozen = stop_gradient(operator)
    inverses = invert_blocks(frozen.diagonal)
    factors = factorise(solver, frozen, inverses, unit_coupling)
    transposed = transpose_factors(solver, factors)

    def solve(factors: Any, _: Callable, vector: Array) -> Array:
        x = solve_factorised(solver, factors, vector)
        if isinstance(solver, AbstractBidiagonalSolver):
            return x
        return raise_unless_solved(x, vector, _UNSOLVED)

    def directly(rhs: Float[Array, "k d"]) -> Float[Array, "k d"]:
        forward, backward = (ft.partial(solve, x) for x in (factors, transposed))
        return jax.lax.custom_linear_solve(operator.mv, rhs, forward, backward)

    def carefully(rhs: Array, apply: LinearMap, accuracy: float) -> Array:
        matrices = (frozen, frozen.transpose())
        forward, backward = (ft.partial(_iterate, x, accuracy) for x in matrices)
        return jax.lax.custom_linear_solve(apply, rhs, forward, backward)

    # How many times the products that make the identity cancel.
    cancellation = jnp.abs(inverses * frozen.diagonal.mT)
    return Inverse(
        directly, carefully, largest_condition(cancellation, frozen.diagonal)
    )


def _inverse_of_step(
    stages: Stages,
    linearisation: AbstractLinearisation,
    blocks: Callable[[Array], Float[Array, "1 width width"]] | None,
    ys: Float[Array, "1 width"],
) -> Inverse:
    shape, (frozen, root) = stages.at_rest().shape, stop_gradient((blocks, ys))
    increments = ys.reshape(shape) - stages.y[None]
    matrix = new_matrix(stages, linearisation, increments)

    def solve(rhs: Array, accuracy: float, fall_back: FallBack) -> Array:
        return solve_linearised(
            stages.residual,
            matrix,
            increments,
            rhs.reshape(shape),
            accuracy=accuracy,
            message=_NOT_CONVERGED,
            fall_back=None if frozen is None else fall_back,
        ).reshape(rhs.shape)

    def whole(transposed: bool) -> Float[Array, "1 width width"]:
        assert frozen is not None
        return frozen(root).mT if transposed else frozen(root)

    def exactly(transposed: bool, _: LinearMap, rhs: Array) -> Array:
        return jnp.linalg.solve(whole(transposed)[0], rhs.ravel()).reshape(shape)

    def carefully(rhs: Array, _: LinearMap, accuracy: float) -> Array:
        def fall_back(transposed: bool, apply: LinearMap, rhs: Array) -> Array:
            def on_row(x: Array) -> Array:
                return apply(x.reshape(shape)).reshape(1, -1)

            block = whole(transposed)
            operator = BlockBidiagonalOperator(block, block[:0])
            return _iterate(operator, accuracy, on_row, rhs.reshape(1, -1)).reshape(
                shape
            )

        return solve(rhs, accuracy, fall_back)

    accuracy = float(jnp.finfo(ys.dtype).eps) ** 0.5
    plainly = ft.partial(solve, accuracy=accuracy, fall_back=exactly)
    return Inverse(plainly, carefully, condition(stages, matrix, increments))


def _iterate(
    operator: BlockBidiagonalOperator,
    accuracy: float,
    apply: LinearMap,
    rhs: Float[Array, "k d"],
) -> Float[Array, "k d"]:
    """Solves `apply(x) = rhs`, where `operator` is that map but for rounding."""
    # With a diagonal that outweighs its rounding, the iteration converges, if slowly.
    own = identity(rhs.shape[1], rhs.dtype)[None]
    blocks = operator.diagonal * (1 + 4 * jnp.finfo(rhs.dtype).eps * own)
    # Each direction inverts anew: the transpose of such an inverse is not accurate.
    factors = factorise(Thomas(), operator, inverse(blocks), unit_coupling=False)
    precondition = ft.partial(solve_factorised, Thomas(), factors)
    # To raise would take a callback, which slows every small problem threefold.
    return richardson(precondition, apply, rhs, accuracy, _MAX_SWEEPS)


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
