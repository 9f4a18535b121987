import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.flattening import Flattening
from .._adapter.interpolation import AbstractStepInterpolation
from .._collocation.tables import lagrange_weights, radau
from .._grid import locate
from .._linalg import matmul, safe_reciprocal
from .._types import RealLike, Scalar


class AbstractChunkInterpolation(AbstractStepInterpolation):
    """In each sub-step, the polynomial through its start and its stages."""

    t0: RealLike
    t1: RealLike
    # Padding, and whatever follows a failure, repeats the last point.
    times: Float[Array, " k+1"]
    ys: Float[Array, "k*stages+1 d"]
    # One or zero. Diffrax pads `dense_info` with float infinities.
    failed: Scalar
    flattening: Flattening

    @abc.abstractmethod
    def _share(self, t: RealLike, index: Int[Array, ""]) -> Scalar:
        """How far `t` lies into this sub-step, from 0 to 1."""

    def _at(self, t: RealLike, left: bool) -> PyTree:
        index = locate(self.times, t, left)
        stages = (len(self.ys) - 1) // (len(self.times) - 1)
        points = jax.lax.dynamic_slice_in_dim(self.ys, stages * index, stages + 1)
        before, after = points[0], points[-1]
        share = self._share(t, index).astype(before.dtype)
        # A line and a bend, so that both ends are exact.
        y = (1 - share) * before + share * after
        if stages > 1:
            nodes = jnp.asarray(radau(stages)[0][:-1, None], y.dtype)
            bends = points[1:-1] - before[None] - nodes * (after - before)[None]
            y = y + matmul(lagrange_weights(stages, share)[None, :-1], bends)[0]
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
