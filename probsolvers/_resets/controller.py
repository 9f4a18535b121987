"""Constant steps that also end at each reset.

Those of Diffrax miss even a multiple of `dt0`: it shortens all steps to fit the span,
and on an endless span their rounding adds up.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.held import slack
from .._adapter.solver import is_itself
from .._posterior.base import SolveRequest
from .._tracing import moving_with, select
from .._types import RealLike, Scalar
from .solver import WithResets

# A step's end moves by up to this share of the step to meet a reset, and so leaves no
# step that is only rounding.
_SNAP = 0.01


class _State(eqx.Module):
    inner: PyTree
    # The next end that `ConstantStepSize` has proposed.
    proposed: Scalar
    start: Scalar
    end: Scalar


class _ConstantToResets(diffrax.AbstractStepSizeController):
    inner: diffrax.ConstantStepSize
    resets: Float[Array, " resets"]

    def wrap(self, direction: Any) -> Self:
        resets = jnp.sort(jnp.append(self.resets * direction, jnp.inf))
        return dataclasses.replace(self, resets=jax.lax.stop_gradient(resets))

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
    ) -> tuple[Scalar, _State]:
        proposed, inner = self.inner.init(terms, t0, t1, y0, dt0, args, func, None)
        # As in `LiftedController`.
        state = jax.lax.optimization_barrier(
            _State(inner, *map(jnp.asarray, (proposed, t0, t1)))
        )
        return self._end(state.start, state), state

    def adapt_step_size(self, *inputs: Any) -> tuple[Any, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        t0, t1, *_, state = inputs
        _, _, proposed, _, inner, result = self.inner.adapt_step_size(
            t0, t1, None, None, None, None, None, state.inner
        )
        was_cut = state.proposed - t1 > _reach(t0, state)
        moved_on = dataclasses.replace(state, inner=inner, proposed=proposed)
        state = select(was_cut & (t1 < state.end), state, moved_on)
        return True, t1, self._end(t1, state), False, state, result

    def _end(self, t: Scalar, state: _State) -> Scalar:
        index = jnp.searchsorted(self.resets, t + slack(t, state.start), side="right")
        reset, proposed = self.resets[index], state.proposed
        is_met = reset <= proposed + _reach(t, state)
        # The step onto `t1` must stay, and Diffrax takes it for any end close to that.
        is_met = is_met & (reset < state.end)
        return jnp.where(is_met, moving_with(proposed, reset), proposed)


def _reach(t: Scalar, state: _State) -> Scalar:
    """How far from the proposed end of the step from `t` a reset takes its place."""
    step = jax.lax.stop_gradient(state.proposed - t)
    reach = jnp.maximum(_SNAP * step, slack(state.proposed, state.start))
    return jnp.where(state.proposed < state.end, reach, 0)


def stepping_to_resets(solver: Any, request: SolveRequest) -> SolveRequest:
    """On constant steps, with a controller that meets the resets of `solver`."""
    controller = request.stepsize_controller
    if (
        not is_itself(solver, WithResets)
        or type(controller) is not diffrax.ConstantStepSize
        # Diffrax would not ask us for the first step.
        or request.options.get("controller_state") is not None
    ):
        return request
    controller = _ConstantToResets(controller, solver.ts.astype(request.t0.dtype))
    return dataclasses.replace(request, stepsize_controller=controller)


def own_controller_state(state: PyTree) -> PyTree:
    """That of the user's controller, from that of a solve `stepping_to_resets`."""
    return jax.tree.map(
        lambda x: x.inner if isinstance(x, _State) else x,
        state,
        is_leaf=lambda x: isinstance(x, _State),
    )
