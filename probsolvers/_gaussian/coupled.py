"""An update that couples the blocks, of which only each block's marginal is kept.

The observation involves the first k rows of each block. They are a triangular map of k
standard normals u, so all that the update does to a block is to change the mean and
the covariance of its u. A smoother needs no more of the step than those.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import (
    identity,
    matmul,
    norm,
    orthonormal_columns,
    safe_reciprocal,
    triangularise,
)
from .algebra import Conditional, Gaussian, Split, split


class BlockUpdate(eqx.Module):
    """After it, u is `residual / unit`, plus `factor` times new standard normals."""

    residual: Float[Array, "d k 1"]
    factor: Float[Array, "d k k"]

    @classmethod
    def of(
        cls,
        coupling: Float[Array, "d k-1 d"],
        residual: Float[Array, " d"],
        factor: Float[Array, "d rows sources"],
        unit: Float[Array, " d"],
    ) -> "BlockUpdate":
        """For x[k − 1] − `coupling` x[:k − 1] = `residual`. x is as for `Gain.of`."""
        size, last = coupling.shape[:2]
        unit = unit / jnp.max(unit)
        lower = triangularise(factor[:, : last + 1]) * unit[:, None, None]
        # Each block's last u is then `residual * rates + weights @ others`.
        coupled = matmul(coupling.transpose(2, 0, 1), lower[:, :last, :last])
        own = identity(size, unit.dtype)[..., None] * lower[:, None, last, :last]
        rates = 1 / lower[:, last, last]
        weights = ((coupled - own) * rates[None, :, None]).swapaxes(0, 1)

        # An orthonormal basis of the u that meet it without a residual is a factor of
        # their covariance. No difference of variances is taken, however stiff the ODE.
        count = size * last
        solutions = [weights.reshape(size, count), identity(count, unit.dtype)]
        basis = orthonormal_columns(jnp.concatenate(solutions))
        # The mean is any solution, less its part in that basis. Twice, as most cancels.
        mean = jnp.pad(residual * rates, (0, count))[None]
        for _ in range(2):
            mean = mean - matmul(matmul(mean, basis), basis.T)

        def by_block(rows: Array) -> Float[Array, "d k width"]:
            others = rows[size:].reshape(size, last, -1)
            return jnp.concatenate([others, rows[:size, None]], axis=1)

        return cls(
            by_block(mean.T) * unit[:, None, None], _gram_schmidt(by_block(basis))
        )

    def gain(
        self,
        factor: Float[Array, "d rows sources"],
        unit: Float[Array, " d"],
        query: Float[Array, "d q width"] | None,
    ) -> "BlockGain":
        """As `Gain.of`. `factor` must end in the triangular factor of the noise."""
        query = factor[:, :0] if query is None else query
        query = jnp.pad(query, [(0, 0), (0, 0), (0, factor.shape[2] - query.shape[2])])
        return BlockGain(self, unit, split(factor, query, factor.shape[1]))


class BlockGain(eqx.Module):
    """As `Gain`. The whitened state after the update has one entry for each row."""

    observation: BlockUpdate
    unit: Float[Array, " d"]
    # The state and the query, in terms of standard normals that begin with u.
    joint: Split

    @property
    def factor(self) -> Float[Array, "d rows rows"]:
        return self._updated(self.joint.observed)

    def correction(self, residual: Float[Array, "d k 1"]) -> Float[Array, "d rows 1"]:
        return matmul(self.joint.observed[..., : residual.shape[1]], residual)

    def whiten(self, residual: Float[Array, "d k 1"]) -> Float[Array, "d 1 1"]:
        """Each block's share of the whitened residual's norm."""
        return (norm(residual[..., 0]) / self.unit)[:, None, None]

    def backward(self, residual: Float[Array, "d k 1"]) -> Conditional:
        cross = self.joint.cross
        offset = matmul(
            cross[..., : residual.shape[1]], residual / self.unit[:, None, None]
        )
        return Conditional(self._updated(cross), Gaussian(offset, self.joint.rest))

    def _updated(self, rows: Float[Array, "d n rows"]) -> Float[Array, "d n rows"]:
        factor = self.observation.factor
        first, rest = jnp.split(rows, [factor.shape[1]], axis=-1)
        return jnp.concatenate([matmul(first, factor), rest], axis=-1)


def _gram_schmidt(rows: Float[Array, "d k width"]) -> Float[Array, "d k k"]:
    """`triangularise`, for a few very long rows."""
    columns = []
    for k in range(rows.shape[1]):
        length = norm(rows[:, :1])[..., None]
        direction = rows[:, :1] * safe_reciprocal(length)
        along = jnp.sum(rows[:, 1:] * direction, axis=-1, keepdims=True)
        column = jnp.concatenate([length, along], axis=1)
        columns.append(jnp.pad(column, [(0, 0), (k, 0), (0, 0)]))
        rows = rows[:, 1:] - along * direction
    return jnp.concatenate(columns, axis=-1)
