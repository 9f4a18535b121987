"""The simplified Newton iteration on a step's stages."""

import functools as ft
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._implicit.newton import Root, Tolerance
from .._implicit.residual import Correction, is_small
from .._linalg import matvec
from .._tracing import all_finite
from .._types import BoolLike, Flag
from .matrix import AbstractLinearisation, AbstractNewtonMatrix
from .stages import Increments, Stages

# The share of a step's error that is left to Newton's method. Unlike the rest of that
# error, it does not vanish at the step's end, and so it adds up.
NEWTON_SHARE = 0.003
# The share of Newton's tolerance that a linear convergence must reach.
_REMAINDER = 1e-5
_MAX_ITERATIONS = 100

# From an iterate and its residual, the correction.
Solve: TypeAlias = Callable[[Increments, Increments], Increments]
# From an iterate, the error that it may keep.
Goal: TypeAlias = Callable[[Increments], Float[Array, " size"]]


class Iterate(eqx.Module):
    increments: Increments
    correction: Correction
    count: Int[Array, ""]
    # The size of the last correction, and an estimate of the error that is left.
    change: Float[Array, " size"]
    remainder: Float[Array, " size"]
    # That estimate, from each component's own rate of convergence.
    own_remainder: Float[Array, " size"]
    # Whether that correction was under half the one before, or the estimate is a guess.
    contracts: Flag
    converged: Flag
    goes_on: Flag

    def is_within(self, tolerance: Tolerance, y: Float[Array, " size"]) -> Flag:
        """Whether the last correction may be rounding."""
        return tolerance.measure(self.change, y + self.increments[-1], y).mixed <= 1

    def examine(self, stages: Stages, goal: Goal, is_resolved: BoolLike = True) -> Flag:
        """Whether the residual bears out the last correction."""
        negligible, size = goal(self.increments), stages.size(self.increments)
        if stages.mass is not None:
            negligible = matvec(jnp.abs(stages.mass), negligible)
        inputs = (stages.residual, size[None], negligible[None], is_resolved)
        return jnp.all(self.correction.is_root(*inputs))


def simplified_newton(
    stages: Stages,
    solve: Solve,
    guess: Increments,
    goal: Goal,
    *,
    noise: Float[Array, " size"] | float = 0,
    max_iterations: int = 12,
    is_known: Callable[[Increments], Flag] | None = None,
) -> Iterate:
    """Until the error is below `goal`, or grows after two iterations.

    Corrections that stall below `noise` do not count in the rate of convergence.
    `is_known` tells a root that needs no further iteration. Any other must pass
    `Iterate.examine`.
    """

    def iterate(old: Iterate) -> Iterate:
        residual = stages.residual(old.increments)
        step = solve(old.increments, residual)
        increments, change = old.increments - step, jnp.max(jnp.abs(step), axis=0)
        # XLA's `max` may drop a NaN.
        change = jnp.where(jnp.isfinite(sum(increments)), change, jnp.inf)
        allowed = goal(increments) + jnp.finfo(guess.dtype).tiny
        is_noise = (change <= noise) & (change >= old.change / 2)
        own_remainder = change * jnp.fmin(2 * change / old.change, 1)
        parts = [jnp.where(is_noise, 0, x) for x in (change, old.change, own_remainder)]
        sizes = jnp.stack([*parts, change]) / allowed[None]
        sizes = jnp.where(jnp.isnan(sizes), jnp.inf, sizes)
        now, before, own, worst = jnp.max(sizes, axis=1)
        contracts = (now < before / 2) & (old.count > 0)
        share = jnp.where(contracts, now / (before - now), 1)
        # One correction shows no rate, and a component that is solved at once hides
        # another that diverges.
        converged = (jnp.maximum(share * worst, own) <= 1) & (old.count > 0)
        if is_known is not None:
            converged = converged | is_known(increments)
        hopeful = ((old.count < 2) & (now < jnp.inf)) | (now < before)
        count = old.count + 1
        goes_on = ~converged & hopeful & (count < max_iterations)
        return Iterate(
            increments=increments,
            correction=old.correction.then(old.increments, residual, step),
            count=count,
            change=change,
            remainder=jnp.maximum(share * change, parts[2]),
            own_remainder=own_remainder,
            contracts=contracts,
            converged=converged,
            goes_on=goes_on,
        )

    zeros, true = jnp.zeros_like(guess[0]), jnp.asarray(True)
    first, count = Correction.before(guess), jnp.zeros((), jnp.int32)
    start = Iterate(guess, first, count, zeros, zeros, zeros, ~true, ~true, true)
    return jax.lax.while_loop(lambda x: x.goes_on, iterate, start)


def newton_to_tolerance(
    stages: Stages, matrix: AbstractNewtonMatrix, tolerance: Tolerance
) -> Root:
    """From zero, to as many digits as Newton's method has once it meets `tolerance`."""
    last = simplified_newton(
        stages,
        lambda _, residual: matrix.solve(residual),
        stages.at_rest(),
        ft.partial(_final_goal, stages, tolerance),
        max_iterations=_MAX_ITERATIONS // 4,
    )
    converged = _is_root(stages, tolerance, last, last.converged)
    return Root(last.increments, converged, last.count)


def renewing_newton(
    stages: Stages, linearisation: AbstractLinearisation, tolerance: Tolerance
) -> Root:
    """`persistent_newton`, with the Jacobian at the last stage of each iterate."""

    def solve(increments: Increments, residual: Increments) -> Increments:
        matrix = linearisation(stages, stages.times[-1], stages.y + increments[-1])
        return matrix.solve(residual)

    return persistent_newton(stages, solve, tolerance)


def persistent_newton(
    stages: Stages,
    solve: Solve,
    tolerance: Tolerance,
    is_known: Callable[[Increments], Flag] | None = None,
) -> Root:
    """`newton_to_tolerance` as a last resort. It goes on when the corrections grow."""
    goal = ft.partial(_final_goal, stages, tolerance)

    def unfinished(root: Root) -> Flag:
        has_time = root.num_iterations < _MAX_ITERATIONS
        return ~root.converged & has_time & all_finite((stages.y, root.value))

    def resume(root: Root) -> Root:
        last = simplified_newton(stages, solve, root.value, goal, is_known=is_known)
        count = root.num_iterations + last.count
        known = False if is_known is None else is_known(last.increments)
        is_near = last.converged | last.is_within(tolerance, stages.y)
        # Noise that passes a kink is not linear. In the end it counts by its size.
        size = stages.size(last.increments)
        is_tiny = jnp.all(last.change <= tolerance.allowance(size, size))
        is_late = is_tiny & (count >= _MAX_ITERATIONS)
        converged = _is_root(stages, tolerance, last, is_near, is_late) | known
        return Root(last.increments, converged, count)

    start = Root(stages.at_rest(), jnp.asarray(False), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(unfinished, resume, start)


def _is_root(
    stages: Stages,
    tolerance: Tolerance,
    last: Iterate,
    is_near: Flag,
    is_late: BoolLike = False,
) -> Flag:
    """An iterate `is_near` by a test that has `atol` in it, and so is not enough."""
    is_resolved = is_small(
        last.own_remainder, stages.size(last.increments), tolerance.rtol
    )
    goal = ft.partial(_relative_goal, stages, tolerance)
    return is_near & last.examine(stages, goal, is_resolved | is_late | ~is_near)


def _relative_goal(
    stages: Stages, tolerance: Tolerance, increments: Increments
) -> Float[Array, " size"]:
    size = stages.size(increments)
    return (
        jnp.maximum(_REMAINDER * tolerance.rtol, 4 * jnp.finfo(size.dtype).eps) * size
    )


def _final_goal(
    stages: Stages, tolerance: Tolerance, increments: Increments
) -> Float[Array, " size"]:
    size = stages.size(increments)
    return _relative_goal(stages, tolerance, increments) + tolerance.floor(size, size)
