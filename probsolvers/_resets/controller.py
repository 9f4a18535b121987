"""Steps that also end at each reset.

Diffrax's constant steps miss even a multiple of `dt0`: it shortens all steps to fit the
span, and on an endless span their rounding adds up.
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


class _AbstractToResets(diffrax.AbstractStepSizeController):
    inner: Any
    resets: Float[Array, " resets"]

    def wrap(self, direction: Any) -> Self:
        resets = jnp.sort(jnp.append(self.resets * direction, jnp.inf))
        inner, resets = self.inner.wrap(direction), jax.lax.stop_gradient(resets)
        return dataclasses.replace(self, inner=inner, resets=resets)

    def _next_reset(self, t: Scalar, start: Scalar) -> Scalar:
        later = t + slack(t, start)
        return self.resets[jnp.searchsorted(self.resets, later, side="right")]


class _AdaptiveToResets(_AbstractToResets, diffrax.AbstractAdaptiveStepSizeController):
    """Unlike `ClipStepSizeController`, it has the state of the user's controller."""

    t0: Scalar

    @property
    def rtol(self) -> RealLike:
        return self.inner.rtol

    @property
    def atol(self) -> RealLike:
        return self.inner.atol

    @property
    def norm(self) -> Callable[[PyTree], RealLike]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.inner.norm

    def init(self, terms: PyTree, t0: RealLike, *inputs: Any) -> tuple[Scalar, PyTree]:  # pyright: ignore[reportIncompatibleMethodOverride]
        t1, state = self.inner.init(terms, t0, *inputs)
        return self._end(jnp.asarray(t0), t1), state

    def adapt_step_size(self, *inputs: Any) -> tuple[Any, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        keep, t0, t1, *rest = self.inner.adapt_step_size(*inputs)
        return keep, t0, self._end(t0, t1), *rest

    def _end(self, t0: Scalar, t1: Scalar) -> Scalar:
        reset = self._next_reset(t0, self.t0)
        return jnp.where(reset < t1, reset, t1)


class _ConstantToResets(_AbstractToResets):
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
        reset, proposed = self._next_reset(t, state.start), state.proposed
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
    """With a controller that meets the resets of `solver`."""
    if not is_itself(solver, WithResets):
        return request
    controller: Any = request.stepsize_controller
    resets = solver.ts.astype(request.t0.dtype)
    # Diffrax would then not ask us for the first step.
    is_resumed = request.options.get("controller_state") is not None
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        controller = _AdaptiveToResets(inner=controller, resets=resets, t0=request.t0)  # pyright: ignore[reportCallIssue]
    elif type(controller) is diffrax.ConstantStepSize and not is_resumed:
        controller = _ConstantToResets(controller, resets)
    return dataclasses.replace(request, stepsize_controller=controller)


def own_controller_state(state: PyTree) -> PyTree:
    """That of the user's controller, from that of a solve `stepping_to_resets`."""
    return jax.tree.map(
        lambda x: x.inner if isinstance(x, _State) else x,
        state,
        is_leaf=lambda x: isinstance(x, _State),
    )
