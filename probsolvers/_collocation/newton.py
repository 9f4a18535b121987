"""The simplified Newton iteration on a step's stages."""

import dataclasses
import functools as ft
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._implicit.newton import Root, Tolerance
from .._implicit.residual import Correction
from .._linalg import matvec
from .._types import Flag
from .matrix import AbstractLinearisation, AbstractNewtonMatrix
from .stages import Increments, Stages

# The share of a step's error that is left to Newton's method. Unlike the rest of that
# error, it does not vanish at the step's end, and so it adds up.
NEWTON_SHARE = 0.003
# The share of Newton's tolerance that a linear convergence must reach.
_REMAINDER = 1e-5
_MAX_ITERATIONS = 100


class Iterate(eqx.Module):
    increments: Increments
    correction: Correction
    count: Int[Array, ""]
    # The size of the last correction, and an estimate of the error that is left.
    change: Float[Array, " size"]
    remainder: Float[Array, " size"]
    # Whether that correction was under half the one before, or the estimate is a guess.
    contracts: Flag
    converged: Flag
    goes_on: Flag
    # Whether the residual bears out the last correction. If not, ignore all the above.
    is_sound: Flag

    def is_within(self, tolerance: Tolerance, y: Float[Array, " size"]) -> Flag:
        """Whether the last correction may be rounding."""
        return tolerance.measure(self.change, y + self.increments[-1], y).mixed <= 1


def simplified_newton(
    stages: Stages,
    matrix: Callable[[Increments], AbstractNewtonMatrix],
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
        residual = stages.residual(old.increments)
        step = matrix(old.increments).solve(residual)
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
        return Iterate(
            increments=increments,
            correction=old.correction.then(old.increments, residual, step),
            count=count,
            change=change,
            remainder=share * change,
            contracts=contracts,
            converged=converged,
            goes_on=goes_on,
            is_sound=old.is_sound,
        )

    zeros, true = jnp.zeros_like(guess[0]), jnp.asarray(True)
    first, count = Correction.before(guess), jnp.zeros((), jnp.int32)
    start = Iterate(guess, first, count, zeros, zeros, ~true, ~true, true, ~true)
    last = jax.lax.while_loop(lambda x: x.goes_on, iterate, start)

    negligible, size = goal(last.increments), stages.size(last.increments)
    if stages.mass is not None:
        negligible = matvec(jnp.abs(stages.mass), negligible)
    sound = last.correction.is_sound(stages.residual, size[None], negligible[None])
    return dataclasses.replace(last, is_sound=jnp.all(sound))


def newton_to_tolerance(
    stages: Stages, matrix: AbstractNewtonMatrix, tolerance: Tolerance
) -> Root:
    """From zero, to as many digits as Newton's method has once it meets `tolerance`."""
    last = simplified_newton(
        stages,
        lambda _: matrix,
        stages.at_rest(),
        ft.partial(_final_goal, stages, tolerance),
        max_iterations=_MAX_ITERATIONS // 4,
    )
    return Root(last.increments, last.converged & last.is_sound, last.count)


def renewing_newton(
    stages: Stages, linearisation: AbstractLinearisation, tolerance: Tolerance
) -> Root:
    """`newton_to_tolerance`, with the Jacobian at the last stage of each iterate."""
    last = simplified_newton(
        stages,
        lambda x: linearisation(stages, stages.times[-1], stages.y + x[-1]),
        stages.at_rest(),
        ft.partial(_final_goal, stages, tolerance),
        max_iterations=_MAX_ITERATIONS,
        patience=_MAX_ITERATIONS,
    )
    settled = last.converged | last.is_within(tolerance, stages.y)
    return Root(last.increments, settled & last.is_sound, last.count)


def _final_goal(
    stages: Stages, tolerance: Tolerance, increments: Increments
) -> Float[Array, " size"]:
    size = stages.size(increments)
    share = jnp.maximum(_REMAINDER * tolerance.rtol, 4 * jnp.finfo(size.dtype).eps)
    return share * size + tolerance.floor(size, size)
