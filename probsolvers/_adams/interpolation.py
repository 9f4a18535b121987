import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.flattening import Flattening
from .._adapter.interpolation import AbstractStepInterpolation
from .._types import RealLike, Scalar
from .lagrange import combine, integrals


class AdamsInterpolation(AbstractStepInterpolation):
    """The integral of the step's polynomial, with its noise spread evenly over it."""

    t0: RealLike
    t1: RealLike
    ends: Float[Array, "2 d"]
    nodes: Float[Array, " order"]
    rises: Float[Array, "order d"]
    # One, or zero if the step failed. Diffrax pads `dense_info` with float infinities.
    valid: Scalar
    flattening: Flattening

    def _at(self, t: RealLike, left: bool) -> PyTree:
        dt = self.t1 - self.t0
        x = jnp.asarray((t - self.t0) / jnp.where(dt > 0, dt, 1), self.ends.dtype)
        start, end = self.ends
        # From the nearer end, so that both are exact.
        nearer, offset = jnp.where(x < 0.5, start, end), jnp.where(x < 0.5, x, x - 1)
        y = nearer + offset * (end - start)
        if len(self.nodes) > 1:
            bend = integrals(self.nodes, x) - x * integrals(self.nodes)
            y = y + combine(bend, self.rises)
        # A failed step has no answer. Diffrax marks unreached times the same way.
        reached = (self.valid != 0) | (t <= self.t0)
        return self.flattening.unflatten(jnp.where(reached, y, jnp.inf)[None])
