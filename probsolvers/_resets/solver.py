import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, Real

from .._adapter.caller import Call, Mode, resumable
from .._adapter.carrier import deviations, with_deviations
from .._adapter.field import is_term, time_direction
from .._adapter.flattening import Flattening
from .._adapter.held import held_if_free, slack
from .._adapter.rest import also_differentiated
from .._adapter.results import RESULTS
from .._adapter.slope import slope, whole_field
from .._adapter.solver import AbstractODESolver, StepOutput, is_itself, layers
from .._adapter.wrapper import AbstractWrapper, check_tolerances_reach
from .._checks import as_array, check_callable, check_part, is_traced
from .._linalg import finite_part, safe_reciprocal
from .._posterior.base import AbstractProbabilisticSolver
from .._posterior.lifting import Lifted
from .._tracing import all_finite, closed, replace_where, select
from .._types import BoolLike, Flag, RealLike, Scalar, UserFunction
from .events import hides_event
from .function import flat_reset
from .interpolation import Reset, ResetInterpolation
from .lookup import check_sorted, find_resets
from .times import latest_equal

_BAD_TIMES = "`ts` must be a vector of distinct times"
_CROSSED = (
    "A step went across a time of `WithResets`. Use `probsolve`, or a controller such "
    "as `ClipStepSizeController(PIDController(...), jump_ts=ts)`. For fixed steps in "
    "`diffeqsolve`, take `StepTo` with these times among its own: constant steps need "
    "not end on multiples of `dt0`. A chunk or window must end at each too. Diffrax "
    "ends no step within 100 roundings of `t1`: for a reset there, end the solve "
    "later, count time from nearer `t1`, or use float64."
)
_UNCLEAR = (
    f"`WithResets`'s {_BAD_TIMES}, with no NaN. They must differ by over 8 roundings "
    "of their size and of `t0`: join close ones, or use float64."
)
_HIDDEN = (
    "A reset changed the sign of a condition of `event`, and the next step changed it "
    "back, which Diffrax cannot see. Use a shorter `dt0`, or adaptive steps."
)


class ResetState(eqx.Module):
    inner: PyTree
    # Where the solve began, which bounds the rounding of its times.
    start: Scalar
    # The time of the last reset, so that a tiny step does not repeat it.
    last: Scalar
    # Whether the resets' times are known to be sorted, so that a step can search them.
    is_sorted: Flag

    @classmethod
    def at(cls, start: RealLike, inner: PyTree) -> "ResetState":
        start = jax.lax.stop_gradient(jnp.asarray(start))
        return cls(inner, start, jnp.full_like(start, jnp.inf), jnp.asarray(False))


class WithResets(AbstractWrapper):
    """Any solver, with the state replaced by `fn(t, y, args)` at known times.

    Use it for doses or impulses. In `probsolve`, the error and the covariance pass
    through each reset. Gradients reach `ts` and whatever `fn` uses.

    **A value saved at a reset's time is the one before the reset.** A reset at `t0` is
    applied, and one at `t1` is left to the solve that resumes.

    **Arguments:**

    - `solver`: a solver for ODEs. Wrap it in `WithResets` last.
    - `fn`: `fn(t, y, args)` gives the new state. Its `t` is exactly one of `ts`.
    - `ts`: distinct times, in any order. Those outside the solve are ignored, so `inf`
        pads a batch. `probsolve` and `assimilate` end a step at each. In `diffeqsolve`,
        pass an adaptive controller `jump_ts=ts`, or take `StepTo`: a step across one is
        an error. Many times are found fastest if they are sorted.

    **Details:**

    - Times count as equal within 4 roundings of their size or of `t0`. Diffrax ends no
        step within 100 roundings of `t1`. For a chunked solver or `ParaIEKS`, a whole
        chunk or window must end at each.
    - The filters other than `EK1` and `ParaIEKS` keep only the variances through a
        reset, which they average if the components share a scale.
    - Second derivatives by `ts` need `jump_ts=ts`. `BacksolveAdjoint` is refused.
    - A reset that changes the sign of an event's condition triggers it, but a root
        finder cannot locate that. Give the event a `direction`. If the next step
        changes the sign back, it is shortened, or on fixed steps the solve fails.
    """

    solver: diffrax.AbstractSolver
    fn: UserFunction
    ts: Float[Array, " resets"]
    # `probsolve` tells Diffrax not to throw, and here says what its own caller wants.
    _throws: bool = eqx.field(static=True)

    def __init__(
        self,
        solver: diffrax.AbstractSolver,
        fn: UserFunction,
        ts: Real[ArrayLike, " resets"],
    ):
        check_part("solver", solver, diffrax.AbstractSolver, "diffrax.Tsit5()")
        if is_itself(solver, WithResets):
            raise ValueError(
                "`solver` has resets already. Join the two `ts`, and let one `fn` "
                "choose by `t`."
            )
        check_tolerances_reach(solver)
        check_callable(fn)
        self.solver, self.fn, self.ts, self._throws = solver, fn, _as_times(ts), False

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        # Unlike a closure, this equals the last one, and so recompiles nothing.
        return eqx.Partial(ResetInterpolation, self.solver.interpolation_cls)

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> RealLike | None:
        return self.solver.error_order(terms)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> ResetState:
        inner = self.solver.init(terms, t0, t1, y0, args)
        reset = ft.partial(closed, lambda t, y: self.fn(t, y, args), t0, _mean(y0))
        return ResetState.at(t0, also_differentiated(inner, reset))

    @resumable
    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: ResetState,
        made_jump: BoolLike,
    ) -> StepOutput:
        """A reset comes at the start of the step after its time."""
        # The event and the jumps are those of this solve, which may have resumed. Only
        # `ImplicitAdjoint` traces a step after the call, and it needs neither.
        call = Call.current()
        if not isinstance(solver_state, ResetState):
            raise TypeError(
                "`solver_state` must come from `diffeqsolve` with `WithResets`."
            )
        state, t0, t1 = solver_state, jnp.asarray(t0), jnp.asarray(t1)
        throws = self._throws or (call is not None and call.throw)
        is_adaptive = Mode.of(call and call.stepsize_controller).is_adaptive
        if call is not None:
            _check_solve(call)
            if is_adaptive:
                t0, t1 = (held_if_free(call, t, state.start) for t in (t0, t1))
            # Here and not in `init`, since a solve may resume with other times.
            is_sorted = check_sorted(self.ts, t0 <= call.t0, state.is_sorted)
            state = dataclasses.replace(state, is_sorted=is_sorted)
        direction = time_direction(jax.tree.leaves(terms, is_leaf=is_term)[0], t0)
        time, due, misplaced = self._find(direction * t0, direction * t1, state, throws)
        margin, before = slack(t0, state.start), _mean(y0)

        gap = direction * time - t0
        reset = ft.partial(self._reset, terms, t0, t1, y0, args, state.inner)
        unchanged = (before, jax.tree.map(jnp.zeros_like, before), state.inner)
        after, rate, inner = replace_where(
            due, lambda: reset(time, gap, margin), unchanged
        )
        failed = misplaced | (due & ~all_finite(after))
        # So that the solver's own record of this step shows the failure too.
        after = jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), after)
        y1, error, dense_info, inner, result = self.solver.step(
            terms, t0, t1, _with_mean(y0, after), args, inner, due | made_jump
        )

        hides = False
        if call is not None and call.event is not None:
            points = [(t0, y0), (t0, _with_mean(y0, after)), (t1, y1)]
            hides = due & ~failed & hides_event(call, points, args)
            if not is_adaptive:
                failed = _checked(failed | hides, hides, _HIDDEN, throws)
        if error is not None:
            error = jax.tree.map(_for_controller, error, before, after, _mean(y1))
            # A shorter step ends before the sign changes back.
            error = jax.tree.map(lambda x: jnp.where(hides, jnp.inf, x), error)
            # No shorter step cures this, and a rejected step would lose its result.
            error = jax.tree.map(lambda x: jnp.where(failed, 0, x), error)
        saved = None
        # A smoother has no targets at a reset, and marks its own failures.
        if not isinstance(y0, Lifted):
            end = jnp.full_like(t0, jnp.inf) if call is None else call.t1
            until = jnp.where(due, latest_equal(t0 + gap, state.start, end), -jnp.inf)
            saved = Reset(before, rate, until, (~failed).astype(t0.dtype))
        last = jnp.where(due, jax.lax.stop_gradient(time), state.last)
        return (
            _with_mean(y1, select(failed, before, _mean(y1))),
            error,
            dict(inner_info=dense_info, start=t0, end=t1, reset=saved),
            dataclasses.replace(state, inner=inner, last=last),
            RESULTS.where(failed, RESULTS.nonfinite, result),
        )

    def _find(
        self, t0: Scalar, t1: Scalar, state: ResetState, throws: bool
    ) -> tuple[Scalar, Flag, Flag]:
        """In the user's time: the reset at `t0`, whether there is one, and whether the
        step would miss one."""
        found = find_resets(self.ts, state.is_sorted, t0, t1, state.start)
        is_here, crossed, unclear = found.index >= 0, found.is_crossed, found.count > 1
        time = self.ts[found.index].astype(t0.dtype) if len(self.ts) else t0
        time = jnp.where(is_here, time, t0)
        misplaced = _checked(crossed | unclear, unclear, _UNCLEAR, throws)
        misplaced = _checked(misplaced, crossed, _CROSSED, throws)
        return time, is_here & (time != state.last), misplaced

    def _reset(
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: Any,
        state: PyTree,
        time: Scalar,
        gap: Scalar,
        margin: Scalar,
    ) -> tuple[PyTree, PyTree, PyTree]:
        """The new state at `t0`, the slope before it, and the solver's new state.

        The reset is `gap` after `t0`. That is rounding, but carries the derivative by
        its time if the steps do not move with it.
        """
        field = whole_field(self.solver, terms, t0, _mean(y0), args)
        flattening = Flattening.of(_mean(y0))
        y, gap = flattening.ravel(_mean(y0))[0], gap.astype(flattening.dtype)
        # The field may jump too.
        rate = finite_part(slope(field, t0 - 2 * margin, y))
        reset = ft.partial(flat_reset, self.fn, flattening, time, args=args)
        y = y + gap * rate
        if len(rows := deviations(state, flattening)):
            rows = jax.vmap(lambda row: jax.jvp(reset, (y,), (row,))[1])(rows)
            state = with_deviations(state, rows, flattening)
        y = reset(y)
        y = y - gap * finite_part(slope(field, t0 + 2 * margin, y))
        after = flattening.unravel(y[None])
        if not isinstance(y0, Lifted) and not _restarts_itself(self.solver):
            state = self.solver.init(terms, t0, t1, after, args)
        return after, flattening.unravel(rate[None]), state


def _checked(flag: Flag, is_error: Flag, message: str, throws: bool) -> Flag:
    return eqx.error_if(flag, is_error, message) if throws else flag


def _check_solve(call: Call) -> None:
    if not is_itself(call.solver, WithResets):
        raise ValueError(
            f"`WithResets` must wrap the `{type(call.solver).__name__}`, and not lie "
            "inside it."
        )
    if isinstance(call.adjoint, diffrax.BacksolveAdjoint):
        raise ValueError(
            "`BacksolveAdjoint` cannot undo a reset, so its gradient would be "
            "wrong. Use `RecursiveCheckpointAdjoint`, `DirectAdjoint` or "
            "`ForwardMode`."
        )


def _as_times(ts: Any) -> Float[Array, " resets"]:
    times = as_array(ts, _BAD_TIMES)
    if times.ndim != 1 or jnp.iscomplexobj(times):
        raise ValueError(f"{_BAD_TIMES}, got {eqx.tree_pformat(times)}.")
    if not is_traced(times):
        values = np.asarray(times)[~np.isinf(np.asarray(times))]
        if np.any(np.isnan(values)) or len(np.unique(values)) < len(values):
            raise ValueError(f"{_BAD_TIMES}, got {ts}. Let `fn` do all that is due.")
    return times if eqx.is_inexact_array(times) else times.astype(float)


def _restarts_itself(solver: diffrax.AbstractSolver) -> bool:
    """Ours do so on `made_jump`. Some of Diffrax's keep a second copy of the state."""
    ours = (AbstractODESolver, AbstractProbabilisticSolver)
    return any(is_itself(x, kind) for x in layers(solver) for kind in ours)


def _for_controller(error: Array, before: Array, after: Array, end: Array) -> Array:
    """A controller measures the error by the state before the reset, or at the end."""
    before, after, end = (jnp.abs(x) for x in (before, after, end))
    floor = jnp.finfo(before.dtype).eps ** 0.5 * before
    size = jnp.maximum(jnp.maximum(after, end), floor)
    factor = jnp.where(before > size, before * safe_reciprocal(size), 1)
    return error * jax.lax.stop_gradient(factor).astype(error.dtype)


def _mean(y: PyTree) -> PyTree:
    return y.mean if isinstance(y, Lifted) else y


def _with_mean(y: PyTree, mean: PyTree) -> PyTree:
    return Lifted(mean, y.extra) if isinstance(y, Lifted) else mean
