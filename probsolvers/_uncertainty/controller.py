"""The step-size controller of a reference solve."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.results import RESULTS
from .._types import RealLike, Scalar

_SAFETY, _SHRINK, _GROW = 0.85, 0.2, 6


class Controller(diffrax.AbstractStepSizeController):
    """For an error that is over its tolerance already.

    `PIDController` shrinks a step only by rejecting one, which wastes a quarter of
    them. This one follows the error's trend, after Gustafsson (1994). Its state is the
    last accepted step, and the step that would have met the tolerance there.
    """

    longest: Scalar
    # It steps onto these. They may be infinite.
    knots: Float[Array, " knots"] | None

    def wrap(self, direction: Any) -> "Controller":
        if self.knots is None:
            return self
        knots = jnp.append(self.knots * direction.astype(self.knots.dtype), jnp.inf)
        return Controller(self.longest, jnp.sort(knots))

    def init(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        dt0: Any,
        args: Any,
        func: Callable,
        error_order: RealLike | None,
    ) -> tuple[Scalar, Scalar]:
        return self._end(jnp.asarray(t0), dt0), jnp.zeros_like(dt0)

    def adapt_step_size(
        self,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        y1_candidate: PyTree,
        args: Any,
        y_error: Any,
        error_order: RealLike,
        controller_state: Scalar,
    ) -> tuple[Any, ...]:
        dt = jax.lax.stop_gradient(jnp.asarray(t1 - t0))
        keep = y_error <= 1
        ideal = dt * (y_error ** (-1 / error_order)).astype(dt.dtype)
        ideal = jnp.clip(ideal, _SHRINK * dt, _GROW * dt)
        trend = jnp.where(keep & (ideal < controller_state), ideal / controller_state, 1)
        start = jnp.where(keep, t1, t0)
        end = self._end(start, _SAFETY * ideal * jnp.maximum(trend, TREND))
        state = jnp.where(keep, ideal, controller_state)
        return keep, start, end, False, state, RESULTS.successful

    def _end(self, start: Scalar, dt: Scalar) -> Scalar:
        # No step is too short to move the time.
        gap = jnp.finfo(dt.dtype).eps * jax.lax.stop_gradient(jnp.abs(start))
        end = start + jnp.maximum(jnp.minimum(dt, self.longest), 2 * gap)
        if self.knots is None:
            return end
        knot = self.knots[jnp.searchsorted(self.knots, start, side="right")]
        return jnp.where(knot < end, knot, end)

TREND = 0.8
