"""Fixed-point smoothing inside one stock `diffeqsolve`.

From Krämer, *Adaptive probabilistic ODE solvers without adaptive memory requirements*.
Each step merges its backward conditional into one that reaches back to the last step
with a target. `SaveAt` stores that with each target, so memory ignores the step count.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.field import time_direction
from .._gaussian import Conditional
from .._posterior.base import SolveRequest
from .._posterior.lifting import Lifted
from .._scan import Schedule
from .._tracing import pack, select
from .._types import BoolLike, Flag, RealLike, Scalar
from .interpolation import FilterInterpolation, Segment
from .record import StepRecord
from .smoothing import Bracket, lengthen, no_steps
from .state import FilterState
from .targets import AbstractLiftedSolver, LiftedSolve, Targets

if TYPE_CHECKING:
    from .base import AbstractODEFilter


def solve_with_posterior(
    solver: "AbstractODEFilter", request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    stepper = solver._stepper(request.terms, request.t0, request.y0, request.args)
    lifted = LiftedSolve(request, stepper)
    wrapped = _FixedPointSolver(
        solver, lifted.targets, request.solver_state, request.is_adaptive
    )
    solution, _ = lifted.run(wrapped, save_end=False)
    final: _FixedPointState = solution.solver_state  # pyright: ignore[reportAssignmentType]

    resting = lifted.resting(final.step_start, final.filter)
    lasts = [dataclasses.replace(resting, carried=x.carried) for x in final.tracks]
    stepped, schedule = final.num_steps > 0, Schedule(parallel=False)
    solution, posteriors = lifted.finish(
        solution, lasts, stepped, final.result, final.filter, schedule
    )
    return lifted.unlift(solution, FilterInterpolation, final.filter), posteriors


class _Track(eqx.Module):
    """The smoothing of one `SubSaveAt`."""

    # It is reset only at the next step: an event may yet erase this step's targets.
    carried: Conditional
    has_target: Flag
    count: Int[Array, ""]


class _FixedPointState(eqx.Module):
    filter: FilterState
    tracks: list[_Track]
    num_steps: Int[Array, ""]
    step_start: Scalar
    result: diffrax.RESULTS


class _FixedPointInterpolation(diffrax.AbstractLocalInterpolation):
    t0: RealLike
    t1: RealLike
    segment: Segment
    record: StepRecord
    carried: list[Conditional]

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> Lifted:
        mean = FilterInterpolation(self.t0, self.t1, self.segment, self.record)
        return Lifted(mean.evaluate(t0), self.brackets(t0))

    def brackets(self, t: RealLike) -> list[Float[Array, " packed"]]:
        step, dtype = (self.t0, self.segment, self.record), self.segment.dt.dtype
        return [pack(Bracket.at(t, *step, x), dtype) for x in self.carried]


class _FixedPointSolver(AbstractLiftedSolver):
    interpolation_cls: ClassVar[Callable[..., Any]] = _FixedPointInterpolation

    solver: "AbstractODEFilter"
    targets: list[Targets]
    resume_from: FilterState | None
    is_adaptive: bool = eqx.field(static=True)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: Lifted, args: Any
    ) -> _FixedPointState:
        stepper = self.solver._stepper(terms, t0, y0.mean, args)
        state = self.resume_from or self.solver._start(
            terms, t0, t1, y0.mean, args, self.is_adaptive
        )
        zero = jnp.zeros((), jnp.int32)
        model = stepper.resting_model(state)
        tracks = [_Track(no_steps(model), jnp.asarray(False), zero)] * len(self.targets)
        return _FixedPointState(
            state, tracks, zero, jnp.asarray(t0), diffrax.RESULTS.successful
        )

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
        state = solver_state
        carried = [
            select(
                track.has_target,
                Conditional.identity(track.carried.noise.mean),
                track.carried,
            )
            for track in state.tracks
        ]
        # One triangularisation answers for every track.
        no_query = state.filter.factor[:, :0]
        query = jnp.concatenate([no_query, *(x.gain for x in carried)], axis=1)
        out = self.solver._advance(
            terms,
            t0,
            t1,
            y0.mean,
            args,
            state.filter,
            made_jump,
            query,
            self.is_adaptive,
        )

        rank, num_steps = query.shape[-1], state.num_steps + 1
        tracks = []
        for i, (targets, track) in enumerate(
            zip(self.targets, state.tracks, strict=True)
        ):
            backward = out.backward.rows(i * rank, (i + 1) * rank)
            count = targets.count(t1, time_direction(terms, t0), num_steps)
            tracks.append(
                _Track(lengthen(carried[i], backward), count > track.count, count)
            )

        dense_info = dict(segment=out.segment, record=out.record, carried=carried)
        brackets = _FixedPointInterpolation(
            t0, t1, out.segment, out.record, carried
        ).brackets(t1)
        state = _FixedPointState(
            out.state, tracks, num_steps, jnp.asarray(t0), out.result
        )
        extra = [
            new if targets.saves_y else old
            for new, old, targets in zip(brackets, y0.extra, self.targets, strict=True)
        ]
        return Lifted(out.y, extra), out.error, dense_info, state, out.result
