"""Limits on a reference's steps, so that it sees as much of the field as the solve."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._resets.times import window
from .._types import Scalar

# The widest share of a step in which a reference does not evaluate the field. It is
# 0.267 for DOP853, and 0.277 for Radau IIA of order 9, whose defect has a node too.
_WIDEST_GAP = 0.28
# A pulse that lasts this share of the span holds an evaluation.
_NARROWEST_PULSE = 0.02
# How many of the solve's steps one of the reference can cover.
_WINDOW = 4


class Sampling(eqx.Module):
    """All its times are forward ones."""

    # From `RecordingSteps`.
    ends: Float[Array, " slots"]
    # The mean length of the solve's steps after those, or `inf` if there are none.
    later: Scalar
    # A step of the reference is at most this many times any of the solve's within it.
    stretch: Scalar
    longest: Scalar
    # It steps onto these. They are sorted, and the last is infinite.
    knots: Float[Array, " knots"] | None

    @classmethod
    def of(
        cls,
        ends: Float[Array, " slots"],
        num_steps: Int[Array, ""],
        end: Scalar,
        gap: float,
        span: Scalar,
        knots: list[Float[Array, " _times"]],
    ) -> "Sampling":
        """For a solve that took `num_steps` to `end`, as a part of `span`.

        `gap` is the widest share of a step in which it did not evaluate the field.
        """
        num_later = (num_steps - (len(ends) - 2)).astype(ends.dtype)
        later = (end - ends[-2]) / num_later
        every = jnp.concatenate([*knots, jnp.full(1, jnp.inf, ends.dtype)])
        return cls(
            ends=ends.at[-1].set(jnp.inf),
            later=jnp.where((num_later > 0) & (later > 0), later, jnp.inf),
            stretch=jnp.asarray(gap / _WIDEST_GAP, ends.dtype),
            longest=jnp.where(span > 0, _NARROWEST_PULSE / _WIDEST_GAP * span, jnp.inf),
            knots=jnp.sort(every) if knots else None,
        )

    def farthest(self, start: Scalar) -> Scalar:
        """The latest end of a step from `start`, apart from the knots."""
        first = jnp.searchsorted(self.ends, start, side="right") - 1
        ends = window(self.ends, first, _WINDOW + 1)
        shortest, limit = jnp.inf, start
        for before, after in zip(ends[:-1], ends[1:], strict=True):
            length = jnp.where(after < jnp.inf, after - before, self.later)
            shortest = jnp.minimum(shortest, length)
            reach = jnp.minimum(after, start + self.stretch * shortest)
            limit = jnp.maximum(limit, reach)
        return jnp.minimum(limit, start + self.longest)
