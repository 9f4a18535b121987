import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._field import Flattening
from .._types import RealLike, Scalar
from .lagrange import combine, integrals


class AdamsInterpolation(diffrax.AbstractLocalInterpolation):
    """The integral of the step's polynomial, with its noise spread evenly over it."""

    t0: RealLike
    t1: RealLike
    ends: Float[Array, "2 d"]
    nodes: Float[Array, " order"]
    rises: Float[Array, "order d"]
    # One, or zero if the step failed. Diffrax pads `dense_info` with float infinities.
    valid: Scalar
    flattening: Flattening

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        dt = self.t1 - self.t0
        x = jnp.asarray((t0 - self.t0) / jnp.where(dt > 0, dt, 1), self.ends.dtype)
        start, end = self.ends
        # From the nearer end, so that both are exact.
        y = jnp.where(x < 0.5, start, end) + jnp.where(x < 0.5, x, x - 1) * (
            end - start
        )
        if len(self.nodes) > 1:
            bend = integrals(self.nodes, x) - x * integrals(self.nodes)
            y = y + combine(bend, self.rises)
        # A failed step has no answer. Diffrax marks unreached times the same way.
        reached = (self.valid != 0) | (t0 <= self.t0)
        return self.flattening.unflatten(jnp.where(reached, y, jnp.inf)[None])
