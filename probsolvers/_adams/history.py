import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._types import Flag, Scalar
from .lagrange import average, values_at

# How many times more than on even steps the weights may magnify rounding errors.
_MAX_CROWDING = 300


class History(eqx.Module):
    """The slopes before the present one, newest first. Only `count` are real."""

    slopes: Float[Array, "order-1 d"]
    # The length of the step that began at each.
    gaps: Float[Array, " order-1"]
    count: Int[Array, ""]

    @classmethod
    def empty(cls, order: int, y: Float[Array, " d"]) -> "History":
        slopes = jnp.zeros((order - 1, len(y)), y.dtype)
        return cls(slopes, jnp.zeros(order - 1, y.dtype), jnp.zeros((), jnp.int32))

    def stencil(
        self, slope: Float[Array, " d"], dt: Scalar, interrupted: Flag
    ) -> "Stencil":
        """The nodes for a step of `dt`, less those that it cannot use."""
        if len(self.gaps) == 0:
            return Stencil(jnp.zeros(1, dt.dtype), slope[None], self.gaps, self.count)
        # Finished members of a batch step by zero.
        unit = jnp.where(dt > 0, dt, 1)
        restart = interrupted | (dt <= 0) | self._is_crowded(unit)
        count = jnp.where(restart, 0, self.count)
        real = jnp.arange(len(self.gaps), dtype=count.dtype) < count
        # The stand-ins for missing nodes must keep every weight finite.
        spare = unit + jnp.sum(jnp.where(real, self.gaps, 0))
        gaps = jnp.where(real, self.gaps, spare)
        nodes = jnp.pad(-_ages(gaps) / unit, (1, 0))
        past = jnp.where(real[:, None], self.slopes, slope[None])
        return Stencil(nodes, jnp.concatenate([slope[None], past]), gaps, count)

    def _is_crowded(self, dt: Scalar) -> Flag:
        """Whether nodes lie too close together, as after a tiny step, to reach `dt`."""
        gaps, dt = jax.lax.stop_gradient((self.gaps, dt))
        ranks = jnp.arange(len(gaps), dtype=self.count.dtype)
        # Each is one on even steps.
        room = (ranks + 2).astype(dt.dtype) * gaps / (dt + _ages(gaps))
        return jnp.prod(jnp.where(ranks < self.count, room, 1)) < 1 / _MAX_CROWDING


def _ages(gaps: Float[Array, " k"]) -> Float[Array, " k"]:
    """A cumulative sum that XLA can fuse."""
    return jnp.sum(jnp.where(np.tri(len(gaps), dtype=bool), gaps[None], 0), axis=1)


class Stencil(eqx.Module):
    """The slope at the start of a step and those before it, newest first."""

    # In units of the step, from its start.
    nodes: Float[Array, " order"]
    slopes: Float[Array, "order d"]
    gaps: Float[Array, " order-1"]
    num_past: Int[Array, ""]

    def forecast(self, may_lack_oldest: bool = False) -> Float[Array, " d"]:
        """The slope at the end of the step, by extrapolation."""
        weights = values_at(self.nodes, 1)
        if may_lack_oldest and len(self.gaps):
            fewer = jnp.pad(values_at(self.nodes[:-1], 1), (0, 1))
            weights = jnp.where(self.num_past < len(self.gaps), fewer, weights)
        return average(weights, self.slopes)

    def after(self, dt: Scalar) -> History:
        gaps = jnp.concatenate([dt[None], self.gaps])[:-1]
        return History(
            self.slopes[:-1], gaps, jnp.minimum(self.num_past + 1, len(gaps))
        )
