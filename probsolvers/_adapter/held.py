"""Steps whose ends have no derivative, if an adaptive controller chose them.

`PIDController` makes each step a multiple of the last, also after a short one onto a
jump. So the derivatives of all later steps by `t0` or by the jump's time are large, and
make the error of the steps the larger part of the gradient.
"""

import functools as ft
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._types import RealLike, Scalar
from .caller import Call, Mode, clips_in, parts_of

# `ConstantStepSize` ends its steps this close to the multiples of `dt0`.
_ROUNDINGS = 4


class Span(eqx.Module):
    """A step's `t0` and `t1` for its interpolant, with the derivatives that it had."""

    ends: Float[Array, " 2"]


def slack(t: Float[Array, "*shape"], start: Scalar) -> Float[Array, "*shape"]:
    """How far a time may be from `t` and count as it, in a solve from `start`."""
    size = jnp.maximum(jnp.abs(jnp.where(jnp.isfinite(t), t, 0)), jnp.abs(start))
    return jax.lax.stop_gradient(_ROUNDINGS * jnp.finfo(size.dtype).eps * size)


def held_if_free(call: Call, t: Scalar, start: Scalar) -> Scalar:
    """The end of a step, which keeps its derivative at `t0`, `t1` and `jump_ts`."""
    jumps = [x.jump_ts for x in clips_in(call.stepsize_controller)]
    pins = [jnp.stack([call.t0, call.t1]), *(x for x in jumps if x is not None)]
    pins = jax.lax.stop_gradient(jnp.concatenate([x.astype(t.dtype) for x in pins]))
    is_pinned = jnp.any(jnp.abs(pins - t) <= slack(t, start))
    return jnp.where(is_pinned, t, jax.lax.stop_gradient(t))


def holding_free_ends(step: Callable[..., tuple]) -> Callable[..., Any]:
    """For a solver's `step`. It adds a `Span` to the `dense_info`."""

    @ft.wraps(step)
    def held(
        self: diffrax.AbstractSolver,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: PyTree,
        made_jump: Any,
    ) -> tuple:
        call = Call.stepping(self)
        if call is not None and _chooses_unseen_steps(call):
            t0, t1 = (held_if_free(call, jnp.asarray(t), call.t0) for t in (t0, t1))
        y1, error, info, *rest = step(
            self, terms, t0, t1, y0, args, solver_state, made_jump
        )
        return y1, error, info | dict(span=Span(jnp.array([t0, t1]))), *rest

    return held


def _chooses_unseen_steps(call: Call) -> bool:
    """Values that are saved at the steps must move with the times beside them."""
    saves_steps = any(x.steps for x in parts_of(call.saveat, diffrax.SubSaveAt))
    return Mode.of(call.stepsize_controller).is_adaptive and not saves_steps
