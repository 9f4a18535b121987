"""Whether a small Newton correction means a root, from values of the residual alone.

A matrix that is too large makes every correction small, however far the root.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg import finite_part
from .._types import Scalar

# How many times the change from rounding the unknowns a residual may be at a root.
ROUNDINGS = 16
# Over this many corrections, the residual changes by more than its own rounding.
_MIN_STRETCH = 16


class Probes(eqx.Module):
    """Two moves of the unknowns, at least of the length of a finite difference."""

    # The correction, times `stretch`.
    along: Float[Array, " d"]
    stretch: Scalar
    # Away from zero, by a share of each component.
    across: Float[Array, " d"]

    @classmethod
    def of(cls, scale: Float[Array, " d"], correction: Float[Array, " d"]) -> "Probes":
        """`scale` is the size of each unknown, with its sign."""
        root_eps = float(jnp.finfo(scale.dtype).eps) ** 0.5
        length = jnp.max(finite_part(jnp.abs(correction / scale)))
        stretch = jnp.maximum(finite_part(root_eps / length), _MIN_STRETCH)
        # Irregular, so that they cancel from no sum or difference of components.
        shares = np.random.default_rng(0).uniform(0.5, 1.5, len(scale))
        across = jnp.asarray(root_eps * shares, scale.dtype) * scale
        return cls(stretch * correction, stretch, across)

    @property
    def moves(self) -> Float[Array, "2 d"]:
        return jnp.stack([self.along, self.across])

    def confirm(
        self, residual: Float[Array, " n"], changes: Float[Array, "2 n"]
    ) -> Bool[Array, " n"]:
        """For each equation, from the `changes` of its residual over the `moves`.

        It must change at least half as fast as the matrix says, or be only rounding.
        """
        size, eps = jnp.abs(residual), jnp.finfo(residual.dtype).eps
        responds = jnp.abs(finite_part(changes[0])) >= self.stretch * size / 2
        return responds | (size <= ROUNDINGS * eps * size_of_terms(changes[1]))


def size_of_terms(change: Float[Array, " n"]) -> Float[Array, " n"]:
    """Of a function, from its `change` over the move `across`."""
    return jnp.abs(finite_part(change)) / float(jnp.finfo(change.dtype).eps) ** 0.5
