from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._adapter.interpolation import AbstractStepInterpolation
from .._types import RealLike, Scalar


class PerturbedInterpolation(AbstractStepInterpolation):
    """The wrapped solver's interpolant, plus a line that takes it to the step's end."""

    inner_cls: Callable[..., diffrax.AbstractLocalInterpolation] = eqx.field(
        static=True
    )
    t0: RealLike
    t1: RealLike
    inner_info: dict[str, Any]
    # If the step failed, this is its start.
    end: PyTree
    # One, or zero if the step failed. Diffrax pads `dense_info` with float infinities.
    valid: Scalar

    def _at(self, t: RealLike, left: bool) -> PyTree:
        inner = self.inner_cls(t0=self.t0, t1=self.t1, **self.inner_info)
        dt = self.t1 - self.t0
        share = jnp.asarray((t - self.t0) / jnp.where(dt > 0, dt, 1))

        # Adding the noise alone is not enough: `HalfSolver`'s interpolant ends at a
        # step that it has discarded.
        def redirect(y: Array, inner_end: Array, end: Array) -> Array:
            x = share.astype(end.dtype)
            # A failed step has no answer. Diffrax marks unreached times the same way.
            unreached = jnp.where(t <= self.t0, end, jnp.inf)
            return jnp.where(self.valid != 0, (y - x * inner_end) + x * end, unreached)

        values = inner.evaluate(t, left=left), inner.evaluate(self.t1)
        return jax.tree.map(redirect, *values, self.end)
