import abc

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._field import Flattening
from .._linalg import safe_reciprocal
from .._types import RealLike, Scalar


class AbstractChunkInterpolation(diffrax.AbstractLocalInterpolation):
    """Straight lines between the sub-steps."""

    t0: RealLike
    t1: RealLike
    # Padding, and whatever follows a failure, repeats the last point.
    times: Float[Array, " k+1"]
    ys: Float[Array, "k+1 d"]
    # One or zero. Diffrax pads `dense_info` with float infinities.
    failed: Scalar
    flattening: Flattening

    @abc.abstractmethod
    def _share(self, t: RealLike, index: Int[Array, ""]) -> Scalar:
        """How far `t` lies into this sub-step, from 0 to 1."""

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        ends, last = self.times[1:], self.times[-1]
        passed = ends < t0 if left else ends <= t0
        index = jnp.sum(passed & (ends < last))
        before, after = jax.lax.dynamic_slice_in_dim(self.ys, index, 2)
        share = self._share(t0, index).astype(before.dtype)
        y = (1 - share) * before + share * after
        # Diffrax marks unreached times the same way.
        y = jnp.where((self.failed != 0) & (t0 > last), jnp.inf, y)
        return self.flattening.unflatten(y[None])


class GridInterpolation(AbstractChunkInterpolation):
    def _share(self, t: RealLike, index: Int[Array, ""]) -> Scalar:
        start, end = jax.lax.dynamic_slice_in_dim(self.times, index, 2)
        return (jnp.asarray(t) - start) * safe_reciprocal(end - start)


class EqualInterpolation(AbstractChunkInterpolation):
    def _share(self, t: RealLike, index: Int[Array, ""]) -> Scalar:
        # Far from zero, the rounded `times` miss the sub-steps by a visible share.
        length = jnp.asarray(self.t1 - self.t0)
        fraction = jnp.asarray(t - self.t0) * safe_reciprocal(length)
        return fraction * (len(self.times) - 1) - index.astype(fraction.dtype)
