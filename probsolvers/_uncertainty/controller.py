"""The step-size controller of a reference solve."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.held import slack
from .._adapter.results import RESULTS, fail_if
from .._resets.times import around
from .._types import Flag, RealLike, Scalar
from .method import quantised
from .sampling import Sampling

_SAFETY, _SHRINK, _GROW = 0.85, 0.2, 6


class Controller(diffrax.AbstractStepSizeController):
    """For an error that is over its tolerance already, in forward time.

    Unlike `PIDController`, it shrinks a step without waiting for one to be rejected.
    """

    first: Scalar
    sampling: Sampling
    # Whether to ignore `sampling`.
    is_rough: Flag
    # It ends the solve here, as an event does.
    end: Scalar
    # It fails the solve after this many steps, which its state counts.
    budget: Int[Array, ""]
    # Like the knots, but its steps move with these, and start anew after them.
    resets: Float[Array, " resets"] | None = None

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        dt0: None,
        args: Any,
        func: Callable,
        error_order: RealLike | None,
    ) -> tuple[Scalar, Int[Array, ""]]:
        return self._step(jnp.asarray(t0), self.first), jnp.zeros_like(self.budget)

    def adapt_step_size(
        self,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        y1_candidate: PyTree,
        args: Any,
        y_error: Any,
        error_order: RealLike,
        controller_state: Int[Array, ""],
    ) -> tuple[Any, ...]:
        dt, keep = jax.lax.stop_gradient(jnp.asarray(t1 - t0)), y_error <= 1
        factor = quantised(_SAFETY * y_error ** (-1 / error_order))
        factor = jnp.clip(factor, _SHRINK, _GROW)
        start = jnp.where(keep, t1, t0)
        dt = dt * factor.astype(dt.dtype)
        if self.resets is not None:
            dt = jnp.where(
                keep & jnp.any(around(self.resets, jnp.asarray(t1)) == t1),
                self.first,
                dt,
            )
        end = self._step(start, dt)
        finished = keep & (t1 >= self.end)
        result = RESULTS.where(finished, RESULTS.event_occurred, RESULTS.successful)
        count = controller_state + 1
        result = fail_if(count >= self.budget, RESULTS.max_steps_reached, result)
        return keep, start, end, False, count, result

    def _step(self, start: Scalar, dt: Scalar) -> Scalar:
        # No step is too short to move the time.
        fixed, knots = jax.lax.stop_gradient(start), self.sampling.knots
        longest = jnp.where(
            self.is_rough, jnp.inf, self.sampling.farthest(fixed) - fixed
        )
        shortest = 2 * jnp.finfo(dt.dtype).eps * jnp.abs(fixed)
        end = start + jnp.maximum(jnp.minimum(dt, longest), shortest)
        if knots is not None:
            knot = knots[jnp.searchsorted(knots, start, side="right")]
            end = jnp.where((knot < end) & ~self.is_rough, knot, end)
        if self.resets is not None:
            reset = self.resets[jnp.searchsorted(self.resets, start, side="right")]
            end = jnp.where(reset <= end + slack(end, start), reset, end)
        return jnp.where(self.end <= end, self.end, end)
