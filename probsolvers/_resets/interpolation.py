from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._adapter.interpolation import AbstractStepInterpolation
from .._tracing import select
from .._types import RealLike, Scalar


class Reset(eqx.Module):
    # These hold up to the time `until`, which is -inf in a step without a reset.
    before: PyTree
    slope: PyTree
    until: Scalar
    # One, or zero if the step failed. Diffrax pads `dense_info` with float infinities.
    valid: Scalar


class ResetInterpolation(AbstractStepInterpolation):
    """The wrapped solver's interpolant, or at a reset's time the state before it."""

    inner_cls: Callable[..., diffrax.AbstractLocalInterpolation] = eqx.field(
        static=True
    )
    t0: RealLike
    t1: RealLike
    inner_info: dict[str, Any]
    # `t0` and `t1`, with the derivatives that the step had.
    start: Scalar
    end: Scalar
    reset: Reset | None

    def _at(self, t: RealLike, left: bool) -> PyTree:
        inner = self.inner_cls(t0=self.start, t1=self.end, **self.inner_info)
        after, reset = inner.evaluate(t, left=left), self.reset
        if reset is None:
            return after

        def line(y: Array, slope: Array) -> Array:
            return y + jnp.asarray(t - self.start).astype(y.dtype) * slope

        before = jax.tree.map(line, reset.before, reset.slope)
        unreached = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), after)
        after = select(reset.valid != 0, after, unreached)
        return select(t <= reset.until, before, after)
