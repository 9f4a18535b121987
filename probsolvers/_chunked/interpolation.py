import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._field import Flattening
from .._linalg import safe_reciprocal
from .._types import RealLike, Scalar


class ChunkInterpolation(diffrax.AbstractLocalInterpolation):
    """Straight lines between the sub-steps."""

    t0: RealLike
    t1: RealLike
    # Padding, and whatever follows a failure, repeats the last point.
    times: Float[Array, " k+1"]
    # How much later each of `times` is than the point that its state belongs to.
    rounding: Float[Array, " k+1"]
    ys: Float[Array, "k+1 d"]
    # One or zero. Diffrax pads `dense_info` with float infinities.
    failed: Scalar
    flattening: Flattening

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        ends, last = self.times[1:], self.times[-1]
        passed = ends < t0 if left else ends <= t0
        index = jnp.sum(passed & (ends < last))
        start, end = jax.lax.dynamic_slice_in_dim(self.times, index, 2)
        before, after = jax.lax.dynamic_slice_in_dim(self.ys, index, 2)
        at_start, at_end = jax.lax.dynamic_slice_in_dim(self.rounding, index, 2)
        elapsed, length = t0 - start + at_start, end - start + (at_start - at_end)
        share = (elapsed * safe_reciprocal(length)).astype(before.dtype)
        y = (1 - share) * before + share * after
        # Diffrax marks unreached times the same way.
        y = jnp.where((self.failed != 0) & (t0 > last), jnp.inf, y)
        return self.flattening.unflatten(y[None])
