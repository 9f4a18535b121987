import abc
import functools as ft
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._adapter.caller import Mode, resumable
from .._adapter.field import Field
from .._adapter.held import holding_free_ends
from .._adapter.inside import MAX_GROWTH, error_inside
from .._adapter.reach import Reach
from .._adapter.rest import RestWatch, watched
from .._adapter.results import RESULTS, fail_if
from .._adapter.solver import AbstractODESolver, StepOutput
from .._adapter.start import raise_unless_finite
from .._checks import check_between, check_part
from .._randomised.base import AbstractNoisySolver
from .._tracing import all_finite, replace_where, select
from .._types import BoolLike, Flag, RealLike, Scalar
from .divergence import AdamsGuard
from .history import History, Stencil
from .interpolation import AdamsInterpolation
from .step import Proposal, Step

_MAX_ORDER = 5


class AdamsState(eqx.Module):
    history: History
    guard: AdamsGuard | None
    # It picks each step's noise. Diffrax rewinds it when it rejects a step.
    num_steps: Int[Array, ""]
    # The last step's own, which an event overwrites in Diffrax's.
    result: diffrax.RESULTS
    # Where the last step ended, and which way it went.
    time: Scalar
    direction: Scalar
    mode: Mode
    watch: RestWatch | None

    def leads_to(self, step: Step) -> Flag:
        """A solve may resume elsewhere, as it does from the root of an event."""
        rounding = 4 * jnp.finfo(step.t0.dtype).eps * jnp.abs(step.t0)
        adjoins = jnp.abs(step.t0 - self.time) <= rounding
        return adjoins & (step.field.flattening.direction == self.direction)


class AbstractAdams(AbstractODESolver, AbstractNoisySolver):
    """A method that integrates a polynomial through recent slopes, and adds noise."""

    interpolation_cls: ClassVar[Callable[..., Any]] = AdamsInterpolation

    # `order` is a method of every Diffrax solver.
    method_order: eqx.AbstractVar[int]
    check_divergence: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        check_between("order", self.method_order, 1, _MAX_ORDER)
        check_part("check_divergence", self.check_divergence, bool, "False")

    @abc.abstractmethod
    def _num_past_slopes(self) -> int:
        """How many slopes a step needs from before its start."""

    @abc.abstractmethod
    def _can_oscillate(self) -> bool:
        """Whether long steps turn a decay into swings that last or grow."""

    @abc.abstractmethod
    def _longest_stable(self) -> float:
        """The step times the rate of decay."""

    @abc.abstractmethod
    def _start(self, step: Step, slope: Array) -> Proposal:
        """A step that needs no history."""

    @abc.abstractmethod
    def _propose(
        self, step: Step, stencil: Stencil, key: PRNGKeyArray, is_adaptive: bool
    ) -> Proposal:
        """The random multistep step."""

    def error_order(self, terms: PyTree) -> int:
        return self.order(terms) + 1  # pyright: ignore[reportOptionalOperand]

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any
    ) -> AdamsState:
        step = _step_of(terms, t0, t1, y0, args)
        guarded = self.check_divergence and self._can_oscillate()
        return AdamsState(
            history=History.empty(self.method_order, step.y),
            guard=AdamsGuard.start(step.y) if guarded else None,
            num_steps=raise_unless_finite(self._start_count(terms), t0, t1, y0),
            result=RESULTS.successful,
            time=jax.lax.stop_gradient(step.t0),
            direction=step.field.flattening.direction,
            mode=Mode.at_init(),
            watch=RestWatch.at_init(self, terms, t0, y0, args),
        )

    @holding_free_ends
    @resumable
    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: AdamsState,
        made_jump: BoolLike,
    ) -> StepOutput:
        if not isinstance(solver_state, AdamsState):
            raise TypeError(
                "`solver_state` must come from `diffeqsolve` with this solver. To "
                "resume an ensemble, pass its state to `probsolve`."
            )
        return self._advance(_step_of(terms, t0, t1, y0, args), solver_state, made_jump)

    @eqx.filter_jit  # Diffrax traces a step several times.
    def _advance(
        self, step: Step, state: AdamsState, made_jump: BoolLike
    ) -> StepOutput:
        slope, is_adaptive = step.slope(step.t0, 0), state.mode.is_adaptive
        interrupted = ~state.leads_to(step) | made_jump
        stencil = state.history.stencil(slope, step.dt, interrupted)
        key = self._step_key(state.num_steps)
        starting = (stencil.num_past < self._num_past_slopes()) & (step.dt > 0)
        if self._num_past_slopes() == 0:
            proposal = self._propose(step, stencil, key, is_adaptive)
        else:
            proposal = replace_where(
                starting,
                lambda: self._start(step.only_if(starting), slope),
                self._propose(step.only_if(~starting), stencil, key, is_adaptive),
            )

        y = step.y + proposal.increment
        result = fail_if(~all_finite(y), RESULTS.nonfinite, proposal.result)
        # Newton's method would blame a bad start on its own convergence.
        can_start = all_finite((step.y, slope))
        result = RESULTS.where(can_start, result, RESULTS.nonfinite)
        guard = state.guard
        if guard is not None:
            afresh = starting | interrupted | (state.num_steps == 0)
            new, diverges = guard.observe(
                step, slope, proposal, afresh, self.method_order
            )
            # A size of NaN would blind the guard of a solve that resumes from here.
            guard = select(result == RESULTS.successful, new, guard)
            result = fail_if(diverges, RESULTS.nonlinear_divergence, result)

        # A failed step stays put, since an event takes NaN for a change of sign. Its
        # infinite error makes a controller try again, if a shorter one can start.
        ok, flattening = result == RESULTS.successful, step.field.flattening
        y = jnp.where(ok, y, step.y)
        # Order one does not remember its last step.
        last = stencil.gaps[0] if len(stencil.gaps) else 0
        untested = (stencil.num_past == 0) | (step.dt > MAX_GROWTH * last)
        error = error_inside(
            untested, ft.partial(proposal.miss_at, step), proposal.error
        )
        error = jnp.where(can_start, jnp.where(ok, error, jnp.inf), 0)
        dense_info = dict(
            ends=jnp.stack([step.y, y]),
            nodes=proposal.nodes,
            rises=jnp.where(ok, proposal.rises, 0),
            valid=ok.astype(y.dtype),
            flattening=flattening,
        )
        y0, y1, error = (flattening.unflatten(x[None]) for x in (step.y, y, error))
        inputs = (step.field.terms, step.t0, step.t1, y0, step.field.args)
        reach = Reach.of_multistep(
            self.error_order(inputs[0]) - 1, self._longest_stable()
        )
        watch, y1, error = watched(
            state.watch, self, reach, inputs, made_jump, y1, error
        )
        state = AdamsState(
            history=stencil.after(step.dt),
            guard=guard,
            num_steps=state.num_steps + 1,
            result=result,
            time=jax.lax.stop_gradient(step.t1),
            direction=flattening.direction,
            mode=state.mode,
            watch=watch,
        )
        return y1, error, dense_info, state, result

    def _noise_order(self, terms: PyTree) -> int:
        return self.method_order

    def _check_fit(self, dt0: RealLike, num_steps: int) -> None:
        if num_steps <= self._num_past_slopes():
            raise ValueError(
                f"`dt0={dt0}` leaves no step with noise, since the first "
                f"{self._num_past_slopes()} of this solver have none. Pass a smaller "
                "one."
            )


def _step_of(terms: PyTree, t0: RealLike, t1: RealLike, y0: PyTree, args: Any) -> Step:
    field = Field(terms, t0, y0, args, first_order=True)
    t0, t1 = (jnp.asarray(t, field.time_dtype) for t in (t0, t1))
    return Step(field, t0, t1, field.flattening.flatten(y0)[0])
