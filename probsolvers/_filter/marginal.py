"""A filter's covariance of `y`, under a linear map that it may be unable to hold."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gaussian import Blocks
from .._linalg import norm, safe_reciprocal

# Beyond this many components, those this far apart share a deviation. The variances
# are then exact for a map that couples only nearer ones, and otherwise unbiased.
_MAX_DEVIATIONS = 64


@dataclasses.dataclass(frozen=True)
class Marginal:
    """Its factor is `units * factor`.

    A dense one is mapped exactly. Any other keeps its structure, and each of its rows
    is scaled to the variance after the map, or to the mean of those that share it.
    """

    factor: Float[Array, "blocks rows rank"]
    units: Float[Array, "blocks rows 1"]
    blocks: Blocks

    def deviations(self) -> Float[Array, "k size"]:
        if self._is_dense:
            return (self.units * self.factor)[0].T
        shape = (*self.factor.shape[:2], self.blocks.columns)
        std = self.blocks.unpack(jnp.broadcast_to(self._std, shape))
        return self._pattern * std.reshape(1, -1)

    def mapped(self, rows: Float[Array, "k size"]) -> Float[Array, "blocks rows rank"]:
        """The `factor` for these images of the `deviations`."""
        if self._is_dense:
            return rows.T[None] * safe_reciprocal(self.units)
        std, own = map(
            self.blocks.pack, (norm(rows.T), jnp.sum(rows * self._pattern, 0))
        )
        std = norm(std)[..., None] / self.blocks.columns**0.5
        signed = jnp.where(jnp.sum(own, axis=-1, keepdims=True) < 0, -std, std)
        return self.factor * (signed * safe_reciprocal(self._std))

    @property
    def _is_dense(self) -> bool:
        return self.blocks.group == self.blocks.size

    @property
    def _std(self) -> Float[Array, "blocks rows 1"]:
        return jnp.abs(self.units) * norm(self.factor)[..., None]

    @property
    def _pattern(self) -> Float[Array, "k size"]:
        size = self.factor.shape[1] // self.blocks.group * self.blocks.size
        count = min(size, _MAX_DEVIATIONS)
        signs = np.random.default_rng(0).choice([-1, 1], size)
        is_own = jnp.arange(count)[:, None] == jnp.arange(size)[None] % count
        return jnp.where(is_own, jnp.asarray(signs[None], self.factor.dtype), 0)
