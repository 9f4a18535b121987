"""The mode of a posterior over standard normals, by Gauss–Newton in a trust region.

Optimistix needs one fixed residual function, which it differentiates. Here each point
brings its own Jacobian and its own noise, which holds the solver's error there.
"""

from collections.abc import Callable
from typing import Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._gaussian import split
from .._linalg import finite_part, identity, matvec, norm, safe_reciprocal, solve_lower
from .._tracing import select
from .._types import Flag, Scalar
from .cloud import points

T = TypeVar("T")

# In posterior stds: how close to the mode it tries to come, and how close it must.
_AIM, _ENOUGH = 1e-5, 0.3
# It aims no closer than this share of a point's `jitter`.
_OF_JITTER = 0.1
# In prior stds, for each input.
FIRST_RADIUS = 1.5
# The first point is this share of one of the `points`, since a symmetry may make zero a
# saddle. While it has found no density, it tries this many of them.
_OFF_CENTRE, _NUM_STARTS = 0.01, 8
# A step that gains less, or more, than these shares of the forecast changes the radius.
_POOR, _GOOD = 0.25, 0.75
_SECULAR_ITERATIONS = 8


class Quadratic(eqx.Module):
    """A step d away, −2 log(posterior) is ‖lower.T d − target‖² + rest."""

    lower: Float[Array, "k k"]
    target: Float[Array, " k"]
    rest: Scalar

    @classmethod
    def of(cls, whitened: Float[Array, "*data columns"], z: Float[Array, " k"]) -> Self:
        """From a residual at `z`, its columns for `z`, and those for other sources."""
        rows = whitened.reshape(-1, whitened.shape[-1]).T
        residual, own, others = jnp.split(rows, [1, 1 + len(z)])
        count, first = len(rows) - 1, len(others)
        columns = [jnp.concatenate([others, own]), identity(count, z.dtype)]
        residual = jnp.concatenate([residual, jnp.pad(-z, (first, 0))[None]], axis=1)
        parts = split(jnp.concatenate(columns, axis=1)[None], residual[None], count)
        lower, target = parts.observed[0, first:, first:], parts.cross[0, 0, first:]
        return cls(lower, target, jnp.sum(jnp.square(parts.rest)))

    @property
    def distance(self) -> Scalar:
        """To the least value, in posterior stds."""
        return norm(self.target)

    @property
    def value(self) -> Scalar:
        return jnp.sum(jnp.square(self.target)) + self.rest

    @property
    def step(self) -> Float[Array, " k"]:
        inverse = solve_lower(self.lower, identity(len(self.lower), self.lower.dtype))
        return matvec(inverse.T, self.target)

    def step_within(self, radius: Scalar) -> Float[Array, " k"]:
        """The best one, by Newton's method on Levenberg's damping."""
        left, values, right = jnp.linalg.svd(finite_part(self.lower))
        pulls = matvec(right, self.target) / values

        def step(damping: Scalar) -> Float[Array, " k"]:
            return pulls / (1 + damping / values / values)

        def refine(_: Array, damping: Scalar) -> Scalar:
            length = norm(step(damping))
            shares = jnp.square(step(damping) * safe_reciprocal(length))
            rate = jnp.sum(shares / (jnp.square(values) + damping))
            return jnp.maximum(damping + finite_part((length / radius - 1) / rate), 0)

        damping = jax.lax.fori_loop(0, _SECULAR_ITERATIONS, refine, 0 * radius)
        return matvec(left, step(damping))


class Point(eqx.Module, Generic[T]):
    z: Float[Array, " k"]
    # Its `rest` is not finite where the posterior has no density.
    quadratic: Quadratic
    # How many posterior stds the solver's error may move the mode.
    jitter: Scalar
    solved: T

    @property
    def tolerance(self) -> Scalar:
        return _AIM + _OF_JITTER * self.jitter


class _Search(eqx.Module):
    best: Point
    step: Float[Array, " k"]
    radius: Scalar
    count: Int[Array, ""]
    goes_on: Flag


def find_mode(
    evaluate: Callable[[Array, Point[T]], tuple[Point[T], Scalar]],
    like: Point[T],
    max_iterations: Int[ArrayLike, ""],
) -> tuple[Point[T], Flag]:
    """The last point, and whether it is a mode.

    `evaluate(z, other)` also gives the `value` at `z` under the noise of `other`.
    """

    def iterate(search: _Search) -> _Search:
        best, step, count = search.best, search.step, search.count + 1
        is_first = ~jnp.isfinite(best.quadratic.value)
        old = best.quadratic
        point, value = evaluate(best.z + step, best)
        new, gain = point.quadratic, old.value - value
        is_finite = jnp.isfinite(new.value) & jnp.isfinite(value)
        # Close to the mode, the solver's error and rounding hide the gain.
        eps = jnp.finfo(value.dtype).eps
        unclear = 2 * best.tolerance * jnp.sqrt(old.value) + 64 * eps * old.value
        moved = matvec(old.lower.T, step)
        forecast = jnp.sum(moved * (2 * old.target - moved))
        is_hidden = (forecast < unclear) & (gain > -unclear)
        closer = jnp.square(old.distance) - jnp.square(new.distance)
        ratio = jnp.where(is_hidden, closer, gain) / forecast
        ratio = jnp.where(is_finite, ratio, -1)
        starts_here = (count == 1) | is_first & jnp.isfinite(new.value)
        best = select(starts_here | ~is_first & (ratio > 0), point, best)

        length = norm(step)
        radius = jnp.where(
            ratio > _GOOD, jnp.maximum(search.radius, 2 * length), search.radius
        )
        # A parabola along the step has its least value here.
        shorter = length * jnp.clip(1 / (2 - ratio), 0.25, 0.6)
        radius = jnp.where(
            is_first, search.radius, jnp.where(ratio >= _POOR, radius, shorter)
        )
        step = best.quadratic.step_within(radius)
        is_far = norm(matvec(best.quadratic.lower.T, step)) > best.tolerance
        has_started = jnp.isfinite(best.quadratic.value)
        step = jnp.where(has_started, step, starts[(count - 1) % len(starts)] - best.z)
        goes_on = jnp.where(has_started, is_far, count <= len(starts))
        return _Search(best, step, radius, count, goes_on & (count <= max_iterations))

    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
    size, dtype = len(zeros.z), zeros.z.dtype
    zeros = eqx.tree_at(lambda x: x.quadratic.rest, zeros, jnp.full((), jnp.inf, dtype))
    half = points(max(_NUM_STARTS, 2 * size), size)[: _NUM_STARTS // 2]
    starts = jnp.asarray(np.concatenate([half, -half]), dtype)
    radius = jnp.asarray(FIRST_RADIUS * size**0.5, dtype)
    first = _OFF_CENTRE * starts[0]
    start = _Search(zeros, first, radius, jnp.int32(0), jnp.asarray(True))
    best = jax.lax.while_loop(lambda x: x.goes_on, iterate, start).best
    is_close = best.quadratic.distance <= _ENOUGH + best.jitter
    return best, is_close & jnp.isfinite(best.quadratic.value)
