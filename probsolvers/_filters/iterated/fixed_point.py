"""Fixed-point smoothing across windows, inside one stock `diffeqsolve`.

As for the filters, each target is saved with its step and with the conditional back to
the last step that held a target. A scan over the window gives those conditionals.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._adapter.field import time_direction
from ..._gaussian import Conditional
from ..._grid import locate
from ..._posterior.base import SolveRequest
from ..._posterior.lifting import Lifted
from ..._tracing import pack, select, take, unpack
from ..._types import BoolLike, RealLike
from ..carrying import carry_backward
from ..smoothing import Bracket, lengthen, no_steps, step_backward
from ..targets import AbstractLiftedSolver, LiftedSolve, Targets
from .advance import WindowState
from .interpolation import Trace, WindowInterpolation

if TYPE_CHECKING:
    from .solver import ParaIEKS


def solve_with_posterior(
    solver: "ParaIEKS", request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    stepper = solver._stepper(request.terms, request.t0, request.y0, request.args)
    lifted = LiftedSolve(request, stepper)
    wrapped = _FixedPointSolver(
        solver, lifted.targets, request.solver_state, request.is_adaptive
    )
    solution, ends = lifted.run(wrapped, save_end=True)
    final: _FixedPointState = solution.solver_state  # pyright: ignore[reportAssignmentType]
    stepped = final.num_steps > 0

    # The solve ends with the step that holds its last time, so an event may cut a
    # window short. The targets that it erases leave no trace.
    resting = lifted.resting(request.t0, final.window.filter)
    lasts = []
    for packed in ends:
        last = unpack(packed, resting)
        carried = lengthen(last.carried, step_backward(last.record, last.carried.gain))
        lasts.append(
            select(stepped, dataclasses.replace(last, carried=carried), resting)
        )

    solution, posteriors = lifted.finish(
        solution, lasts, stepped, final.result, final.window.filter, solver._schedule
    )
    stats = solution.stats | final.window.counts.as_stats()
    solution = dataclasses.replace(solution, stats=stats)
    return lifted.unlift(solution, WindowInterpolation, final.window), posteriors


class _Track(eqx.Module):
    """The smoothing of one `SubSaveAt`."""

    carried: Conditional
    count: Int[Array, ""]


class _FixedPointState(eqx.Module):
    window: WindowState
    tracks: list[_Track]
    num_steps: Int[Array, ""]
    result: diffrax.RESULTS


class _FixedPointInterpolation(diffrax.AbstractLocalInterpolation):
    t0: RealLike
    t1: RealLike
    trace: Trace
    # Into each step of the window.
    carried: list[Conditional]

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> Lifted:
        mean = WindowInterpolation(self.t0, self.t1, self.trace)
        return Lifted(mean.evaluate(t0), self.brackets(t0))

    def brackets(self, t: RealLike) -> list[Float[Array, " packed"]]:
        trace = self.trace
        index = locate(trace.times, t, left=True)
        segment = trace.segment_at(t, index, trace.filter_segments)
        step = (trace.times[index], segment, take(trace.records, index))
        brackets = [Bracket.at(t, *step, take(x, index)) for x in self.carried]
        return [pack(x, segment.dt.dtype) for x in brackets]


class _FixedPointSolver(AbstractLiftedSolver):
    interpolation_cls: ClassVar[Callable[..., Any]] = _FixedPointInterpolation

    solver: "ParaIEKS"
    targets: list[Targets]
    resume_from: WindowState | None
    is_adaptive: bool = eqx.field(static=True)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: Lifted, args: Any
    ) -> _FixedPointState:
        state = self.resume_from or self.solver._start(
            terms, t0, t1, y0.mean, args, self.is_adaptive
        )
        stepper = self.solver._stepper(terms, t0, y0.mean, args)
        zero = jnp.zeros((), jnp.int32)
        track = _Track(no_steps(stepper.resting_model(state.filter)), zero)
        tracks = [track] * len(self.targets)
        return _FixedPointState(state, tracks, zero, diffrax.RESULTS.successful)

    @eqx.filter_jit
    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: Lifted,
        args: Any,
        solver_state: _FixedPointState,
        made_jump: BoolLike,
    ) -> tuple[Lifted, PyTree, dict[str, Any], _FixedPointState, diffrax.RESULTS]:
        solver, state = self.solver, solver_state
        steps = solver._sub_steps(terms, t0, t1)
        out = solver._advance(
            terms, steps, y0.mean, args, state.window, made_jump, self.is_adaptive
        )

        ends, direction = out.trace.times[1:], time_direction(terms, t0)
        # `SaveAt(steps=...)` counts a window at its last step.
        num_steps = state.num_steps + (ends == ends[-1]).astype(jnp.int32)
        tracks, carried = [], []
        for targets, track in zip(self.targets, state.tracks, strict=True):
            counts = jax.vmap(targets.count, (0, None, 0))(ends, direction, num_steps)
            has_target = counts > jnp.append(track.count, counts[:-1])
            into, _, onward = carry_backward(
                out.trace.records, has_target, track.carried, solver._schedule
            )
            tracks.append(_Track(onward, counts[-1]))
            carried.append(into)

        brackets = _FixedPointInterpolation(t0, t1, out.trace, carried).brackets(t1)
        state = _FixedPointState(out.state, tracks, num_steps[-1], out.result)
        dense_info = dict(trace=out.trace, carried=carried)
        return Lifted(out.y, brackets), out.error, dense_info, state, out.result
