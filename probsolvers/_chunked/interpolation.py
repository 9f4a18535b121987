import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.flattening import Flattening
from .._adapter.interpolation import AbstractStepInterpolation
from .._grid import locate
from .._linalg import safe_reciprocal
from .._types import RealLike, Scalar


class AbstractChunkInterpolation(AbstractStepInterpolation):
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

    def _at(self, t: RealLike, left: bool) -> PyTree:
        index = locate(self.times, t, left)
        before, after = jax.lax.dynamic_slice_in_dim(self.ys, index, 2)
        share = self._share(t, index).astype(before.dtype)
        y = (1 - share) * before + share * after
        # Diffrax marks unreached times the same way.
        y = jnp.where((self.failed != 0) & (t > self.times[-1]), jnp.inf, y)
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
