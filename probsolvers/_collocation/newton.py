"""The simplified Newton iteration on a step's stages, and on their derivatives."""

import functools as ft
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._implicit.derivative import raise_unless_solved
from .._tracing import replace_where
from .._types import Flag, Scalar
from .matrix import AbstractNewtonMatrix
from .stages import Increments, Stages
from .tables import eigensystem

# The share of a step's error that is left to Newton's method. Unlike the rest of that
# error, it does not vanish at the step's end, and so it adds up.
NEWTON_SHARE = 0.003
_MAX_SWEEPS = 60


class Iterate(eqx.Module):
    increments: Increments
    count: Int[Array, ""]
    # The size of the last correction, and an estimate of the error that is left.
    change: Float[Array, " size"]
    remainder: Float[Array, " size"]
    # Whether that correction was under half the one before, or the estimate is a guess.
    contracts: Flag
    converged: Flag
    goes_on: Flag


def simplified_newton(
    correction: Callable[[Increments], Increments],
    guess: Increments,
    goal: Callable[[Increments], Float[Array, " size"]],
    *,
    noise: Float[Array, " size"] | float = 0,
    max_iterations: int = 12,
    patience: int = 2,
) -> Iterate:
    """Until the error is below `goal`, or grows after `patience` iterations.

    Corrections below `noise` do not count in the rate of convergence.
    """

    def iterate(old: Iterate) -> Iterate:
        step = correction(old.increments)
        increments, change = old.increments - step, jnp.max(jnp.abs(step), axis=0)
        # XLA's `max` may drop a NaN.
        change = jnp.where(jnp.isfinite(sum(increments)), change, jnp.inf)
        allowed = goal(increments) + jnp.finfo(guess.dtype).tiny
        sizes = jnp.stack([change, old.change, change]) / jnp.stack(
            [allowed + noise, allowed + noise, allowed]
        )
        now, before, worst = jnp.max(jnp.where(jnp.isnan(sizes), jnp.inf, sizes), 1)
        contracts = (now < before / 2) & (old.count > 0)
        share = jnp.where(contracts, now / (before - now), 1)
        # One correction shows no rate.
        converged = (share * worst <= 1) & (old.count > 0)
        hopeful = ((old.count < patience) & (now < jnp.inf)) | (now < before)
        count = old.count + 1
        goes_on = ~converged & hopeful & (count < max_iterations)
        remainder = share * change
        return Iterate(
            increments, count, change, remainder, contracts, converged, goes_on
        )

    zeros, true = jnp.zeros_like(guess[0]), jnp.asarray(True)
    start = Iterate(guess, jnp.zeros((), jnp.int32), zeros, zeros, ~true, ~true, true)
    return jax.lax.while_loop(lambda x: x.goes_on, iterate, start)


def contraction(
    stages: Stages,
    matrix: AbstractNewtonMatrix,
    t: Scalar,
    probe: Float[Array, " size"],
) -> Scalar:
    """The share of a small error `probe` that an iteration with `matrix` would leave.

    The corrections alone do not show that for a component which the matrix takes for
    far stiffer than it now is: they are tiny, however large its error.
    """
    moves = jnp.stack([jnp.zeros_like(probe), probe])
    before, after = stages.changes(jnp.stack([t, t]), moves)
    value = complex(eigensystem(matrix.stages)[0][0])
    dtype = jnp.result_type(jax.lax.complex(probe, probe))
    weighed, moved = (x.astype(dtype) for x in (stages.weigh(probe[None]), after - before))
    found = matrix.solve_first(value * weighed - moved[None])[0]
    left = jnp.abs(found - probe.astype(dtype)) / jnp.abs(probe)
    return jnp.max(jnp.where(jnp.isnan(left), jnp.inf, left))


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
    return jax.lax.while_loop(unfinished, sweep, start)[1:]
