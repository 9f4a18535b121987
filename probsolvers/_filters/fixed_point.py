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
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._field import time_direction
from .._gaussian import Conditional
from .._posterior.base import SolveRequest, is_subsaveat
from .._posterior.lifting import (
    Lifted,
    LiftedController,
    LiftedTerm,
    lift_event,
)
from .._tracing import pack, select
from .._types import BoolLike, Flag, RealLike, Scalar
from .interpolation import FilterInterpolation, Segment
from .record import StepRecord
from .smoothing import Bracket, build_posterior, lengthen, no_steps
from .state import FilterState

if TYPE_CHECKING:
    from .base import AbstractODEFilter


def solve_with_posterior(
    solver: "AbstractODEFilter", request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    t0, y0, args, saveat = request.t0, request.y0, request.args, request.saveat
    subs, treedef = jax.tree.flatten(saveat.subs, is_leaf=is_subsaveat)
    targets = [_Targets.of(sub, t0) for sub in subs]
    stepper = solver._stepper(request.terms, t0, y0, args)
    flat_y0 = stepper.field.flattening.flatten(y0)
    segment, record = stepper.rest(flat_y0, stepper.blank(flat_y0))
    blank = Bracket.at(t0, t0, segment, record, no_steps(record.model))

    solution = diffrax.diffeqsolve(
        LiftedTerm(request.terms),
        _FixedPointSolver(solver, targets, request.solver_state),
        t0,
        request.t1,
        request.dt0,
        Lifted(y0, [pack(blank, flat_y0.dtype)] * len(subs)),
        args,
        saveat=diffrax.SaveAt(
            subs=[
                diffrax.SubSaveAt(
                    ts=own.ts, t1=sub.t1, steps=sub.steps, fn=_SaveBracket(i)
                )
                for i, (sub, own) in enumerate(zip(subs, targets, strict=True))
            ],
            dense=saveat.dense,
            solver_state=True,
            controller_state=saveat.controller_state,
            made_jump=saveat.made_jump,
        ),
        stepsize_controller=LiftedController(request.stepsize_controller),
        event=request.event and lift_event(request.event, saveat),
        throw=False,
        **request.options,
    )
    final: _FixedPointState = solution.solver_state  # pyright: ignore[reportAssignmentType]
    stepped = final.num_steps > 0

    # The mean of this resting step counts only if it is still `y0`.
    direction = jnp.where(t0 < request.t1, 1, -1).astype(flat_y0.dtype)
    flattening = dataclasses.replace(segment.flattening, direction=direction)
    segment, record = stepper.rest(flattening.flatten(y0), final.filter)
    posteriors = []
    for i, sub in enumerate(subs):
        ts = solution.ts[i]  # pyright: ignore[reportOptionalSubscript]
        if sub.t0:
            # `t0` was asked for through `ts`, which takes a step to save.
            unsaved = ~stepped & (t0 != request.t1)
            ts = jnp.where(unsaved, jnp.concatenate([t0[None], ts[:-1]]), ts)
        end = final.step_start
        last = Bracket.at(end, end, segment, record, final.tracks[i].carried)
        brackets = solution.ys[i]  # pyright: ignore[reportOptionalSubscript]
        posteriors.append(
            build_posterior(ts, jnp.isfinite(ts), brackets, last, stepped, flattening)
        )

    solution = dataclasses.replace(
        solution,
        ts=jax.tree.unflatten(treedef, [posterior.ts for posterior in posteriors]),
        interpolation=solution.interpolation and _unlift(solution.interpolation),
        result=_final_result(solution.result, final),
        solver_state=final.filter if saveat.solver_state else None,
    )
    return solution, jax.tree.unflatten(treedef, posteriors)


def _unlift(dense: diffrax.DenseInterpolation) -> diffrax.DenseInterpolation:
    return dataclasses.replace(
        dense,
        infos=dict(segment=dense.infos["segment"], record=dense.infos["record"]),
        interpolation_cls=FilterInterpolation,
        y0_if_trivial=dense.y0_if_trivial.mean,
    )


def _final_result(
    result: diffrax.RESULTS, final: "_FixedPointState"
) -> diffrax.RESULTS:
    results: Any = diffrax.RESULTS  # Pyright rejects the inherited members.
    # In Diffrax's own result, an event overwrites the failure of its step.
    result = results.where(final.result == results.successful, result, final.result)
    # The means survive an overflow of the covariance's unit. The posterior does not.
    state = final.filter
    sizes = jnp.concatenate([state.unit, 1 / state.unit, state.total_misfit])
    overflow = diffrax.is_okay(result) & ~jnp.all(jnp.isfinite(sizes))
    return results.where(overflow, results.nonfinite, result)


class _Targets(eqx.Module):
    """The times of one `SubSaveAt`, apart from `t1`: the solve's end needs no mark."""

    ts: Float[Array, " times"] | None
    steps: int = eqx.field(static=True)
    # Whether Diffrax saves `y` itself, and not only what the interpolation gives.
    saves_y: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sub: diffrax.SubSaveAt, t0: Scalar) -> "_Targets":
        # Through `ts`, `t0` gets the first step's bracket, and with it the derivatives.
        parts = [t0[None]] * sub.t0 + (
            [] if sub.ts is None else [sub.ts.astype(t0.dtype)]
        )
        return cls(
            jnp.concatenate(parts) if parts else None,
            sub.steps,
            sub.t1 or sub.steps > 0,
        )

    def count(self, t: RealLike, direction: Scalar, num_steps: Array) -> Int[Array, ""]:
        """How many have been saved by the end of step `num_steps`, at time `t`."""
        count = num_steps // self.steps if self.steps else jnp.zeros_like(num_steps)
        if self.ts is None:
            return count
        method = "compare_all" if len(self.ts) <= 256 else "scan"
        passed = jnp.searchsorted(self.ts * direction, t, side="right", method=method)
        return count + passed.astype(count.dtype)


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


class _SaveBracket(eqx.Module):
    index: int = eqx.field(static=True)

    def __call__(self, t: RealLike, y: Lifted, args: Any) -> Float[Array, " packed"]:
        return y.extra[self.index]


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


class _FixedPointSolver(diffrax.AbstractSolver):
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _FixedPointInterpolation

    solver: "AbstractODEFilter"
    targets: list[_Targets]
    resume_from: FilterState | None

    def order(self, terms: PyTree) -> int:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> int:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: Lifted, args: Any
    ) -> _FixedPointState:
        state = self.resume_from or self.solver.init(terms, t0, t1, y0.mean, args)
        zero = jnp.zeros((), jnp.int32)
        model = self.solver._stepper(terms, t0, y0.mean, args).resting_model(state)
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
            terms, t0, t1, y0.mean, args, state.filter, made_jump, query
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
