"""Limits on a reference's steps, so that it sees as much of the field as the solve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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

    # From `RecordingSteps`, with enough `inf` for a last window.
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
            ends=jnp.pad(ends[:-1], (0, _WINDOW), constant_values=jnp.inf),
            later=jnp.where((num_later > 0) & (later > 0), later, jnp.inf),
            stretch=jnp.asarray(gap / _WIDEST_GAP, ends.dtype),
            longest=jnp.where(span > 0, _NARROWEST_PULSE / _WIDEST_GAP * span, jnp.inf),
            knots=jnp.sort(every) if knots else None,
        )

    def farthest(self, start: Scalar) -> Scalar:
        """The latest end of a step from `start`, apart from the knots."""
        first = jnp.searchsorted(self.ends, start, side="right") - 1
        ends = jax.lax.dynamic_slice_in_dim(self.ends, first, _WINDOW + 1)
        lengths = jnp.where(ends[1:] < jnp.inf, jnp.diff(ends), self.later)
        # Row i is for a step that ends within the solve's step i.
        is_covered = np.tri(_WINDOW, dtype=bool)
        shortest = jnp.min(jnp.where(is_covered, lengths[None], jnp.inf), axis=1)
        reach = jnp.minimum(self.stretch * shortest, self.longest)
        return jnp.max(jnp.minimum(ends[1:], start + reach))
