"""Whether a small Newton correction means that a root is near.

It does not if the matrix takes a component for far stiffer than it is. The correction
is then tiny, however large the error, but the residual stays.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._tracing import replace_where
from .linear import patterns

# The root may be this many corrections away.
_REACH = 10
# Differences are taken over this many corrections, to stand clear of rounding.
_STRETCH = 256
_NUM_PATTERNS = 2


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

    def is_sound(
        self,
        residual: Callable[[Array], Float[Array, "rows size"]],
        size: Float[Array, "#rows size"],
        negligible: Float[Array, "#rows size"],
    ) -> Bool[Array, " rows"]:
        """Whether each equation's residual is `negligible`, falls, or is explained.

        It is explained if it changes by as much within a few corrections or roundings
        of the unknowns, which have that `size`. No matrix enters, and so no unit.
        """
        value = jnp.abs(self.residual)
        fine = (value <= negligible) | (value <= jnp.abs(self.earlier) / 2)

        def explained() -> Bool[Array, "rows size"]:
            radius = jnp.abs(self.step) + 4 * jnp.finfo(value.dtype).eps * size
            scattered = patterns(_NUM_PATTERNS, radius) * radius[None]
            moves = _STRETCH * jnp.concatenate([self.step[None], scattered])
            changes = jax.lax.map(
                lambda move: jnp.abs(residual(self.point - move) - self.residual), moves
            )
            # The domain's edge is within reach, and the slope may be infinite there.
            changes = jnp.where(jnp.isnan(changes), jnp.inf, changes)
            return fine | (value <= _REACH / _STRETCH * jnp.max(changes, axis=0))

        return jnp.all(replace_where(~jnp.all(fine), explained, fine), axis=1)
