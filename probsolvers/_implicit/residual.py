"""Whether a small Newton correction means that a root is near.

It does not if the matrix takes a component for far stiffer than it is. The correction
is then tiny, however large the error, but the residual stays. Nor does it if a
correction is below `atol` only because its component is.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import finite_part
from .._tracing import replace_where
from .._types import BoolLike, Scalar
from .linear import patterns

# The root may be this many corrections away.
_REACH = 10
# Differences are taken over this many corrections, to stand clear of rounding.
_STRETCH = 256
_NUM_PATTERNS = 2
# A residual counts as linear if its slope over that stretch is within this share.
_BEND = 1 / 16


class Correction(eqx.Module):
    """One iteration, which moved from `point` to `point - step`."""

    point: Float[Array, "rows size"]
    residual: Float[Array, "rows size"]
    step: Float[Array, "rows size"]
    # The residual of the iteration before, or zero.
    earlier: Float[Array, "rows size"]

    @classmethod
    def before(cls, guess: Float[Array, "rows size"]) -> Self:
        return cls(guess, *[jnp.zeros_like(guess)] * 3)

    def then(self, point: Array, residual: Array, step: Array) -> "Correction":
        return Correction(point, residual, step, self.residual)

    def is_root(
        self,
        residual: Callable[[Array], Float[Array, "rows size"]],
        size: Float[Array, "#rows size"],
        negligible: Float[Array, "#rows size"],
        is_resolved: BoolLike = True,
    ) -> Bool[Array, " rows"]:
        """Whether each row is near a root, from values of the `residual` alone.

        The unknowns have that `size`. A row `is_resolved` if its correction is small
        beside it. The field is called only if that fails, or a residual does not fall.
        """
        value = jnp.abs(self.residual)
        fine = (value <= negligible) | (value <= jnp.abs(self.earlier) / 2)
        is_plain = jnp.all(fine, 1) & is_resolved

        def probe() -> Bool[Array, " rows"]:
            step, weights = jnp.abs(self.step), patterns(_NUM_PATTERNS, value)
            rounding = 4 * jnp.finfo(value.dtype).eps * (size + step)
            moves = [self.step[None], weights * (step + rounding)[None]]
            moves += [] if is_resolved is True else [weights * rounding[None]]

            def slope(move: Array) -> Array:
                return (
                    self.residual - residual(self.point - _STRETCH * move)
                ) / _STRETCH

            slopes = jax.lax.map(slope, jnp.concatenate(moves))
            # The domain's edge is within reach, and the slope may be infinite there.
            sizes = _REACH * jnp.where(jnp.isnan(slopes), jnp.inf, jnp.abs(slopes))
            # A residual that stays beyond reach shows a matrix that is far too stiff.
            is_sound = jnp.all(fine | (value <= jnp.max(sizes, axis=0)), axis=1)
            if is_resolved is True:
                return is_sound
            # Where the residual is linear far beyond a correction, only noise can stall
            # Newton's method.
            noise = negligible + finite_part(jnp.max(sizes[-_NUM_PATTERNS:], axis=0))
            is_linear = jnp.abs(slopes[0] - self.residual) <= _BEND * value + noise
            is_noise = jnp.all(is_linear | (value <= noise), axis=1)
            return is_sound & (is_noise | is_resolved)

        return replace_where(~jnp.all(is_plain), probe, is_plain)


def is_small(
    error: Float[Array, "*rows size"], size: Float[Array, "*rows size"], rtol: Scalar
) -> Bool[Array, "*rows"]:
    """Beside each component's own size, but for the far tail of a front."""
    info = jnp.finfo(size.dtype)
    tail = info.eps**2 * jnp.max(size, axis=-1, keepdims=True) + info.tiny / info.eps
    return jnp.all(jnp.abs(error) <= rtol * size + tail, axis=-1)
