"""Fixed-point smoothing inside one stock `diffeqsolve`.

From Krämer, *Adaptive probabilistic ODE solvers without adaptive memory requirements*.
Each step merges its backward conditional into one that reaches back to the last step
with a target. `SaveAt` stores that with each target, so memory ignores the step count.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.caller import Limits, Mode, in_mode_of, with_limits
from .._adapter.field import time_direction
from .._adapter.held import Span, holding_free_ends
from .._adapter.results import RESULTS
from .._adapter.solver import StepOutput
from .._adapter.trusted import TrustedTimes
from .._filter.filter import Filter
from .._filter.interpolation import FilterInterpolation
from .._filter.state import FilterState
from .._gaussian import Conditional
from .._posterior.base import SolveRequest, is_subsaveat
from .._posterior.lifting import Lifted, LiftedController, LiftedTerm, lift_event
from .._scan import Schedule
from .._tracing import select
from .._types import BoolLike, Flag, RealLike, Scalar
from .backward import Packed, Target, build_posterior, lengthen, no_steps


class SavedTimes(eqx.Module):
    """The targets of one `SubSaveAt`, apart from `t1`: the end needs no mark."""

    ts: Float[Array, " times"] | None
    steps: int = eqx.field(static=True)
    # Whether Diffrax saves `y` itself, and not only what the interpolation gives.
    saves_y: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sub: diffrax.SubSaveAt, t0: Scalar, save_end: bool) -> "SavedTimes":
        # Through `ts`, `t0` gets the first step, and with it the derivatives.
        parts = [t0[None]] * sub.t0
        parts += [] if sub.ts is None else [sub.ts.astype(t0.dtype)]
        ts = jnp.concatenate(parts) if parts else None
        return cls(ts, sub.steps, save_end or sub.t1 or sub.steps > 0)

    def count(self, t: RealLike, direction: Scalar, num_steps: Array) -> Int[Array, ""]:
        """How many have been saved by the end of step `num_steps`, at time `t`."""
        count = num_steps // self.steps if self.steps else jnp.zeros_like(num_steps)
        if self.ts is None:
            return count
        method = "compare_all" if len(self.ts) <= 256 else "scan"
        passed = jnp.searchsorted(self.ts * direction, t, side="right", method=method)
        return count + passed.astype(count.dtype)


class Track(eqx.Module):
    """The smoothing of one `SubSaveAt`."""

    carried: Conditional
    count: Int[Array, ""]
    # Then `carried` is reset at the next step. An event may yet erase the target.
    has_target: Flag


class SmootherState(eqx.Module):
    inner: PyTree
    tracks: list[Track]
    num_steps: Int[Array, ""]
    step_start: Scalar
    result: diffrax.RESULTS


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: RealLike
    t1: RealLike
    mean: Any
    # For each track, into each step.
    carried: list[Conditional]
    # `mean` has the same times.
    span: Span | None = None

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> Lifted:
        return Lifted(self.mean.evaluate(t0), self.targets(t0))

    def targets(self, t: RealLike) -> list[Packed]:
        return [Target.at(t, *self.mean.step_at(t, x)).pack() for x in self.carried]


class AbstractSmoother(diffrax.AbstractSolver):
    """Wraps a solver, to pass one packed `Target` for each `SubSaveAt` through `y`."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _Interpolation

    solver: eqx.AbstractVar[Any]
    times: eqx.AbstractVar[list[SavedTimes]]
    resume_from: eqx.AbstractVar[PyTree]
    nothing: eqx.AbstractVar[Conditional]
    mode: eqx.AbstractVar[Mode]

    @abc.abstractmethod
    def _step(
        self, *inputs: Any, state: SmootherState, made_jump: BoolLike
    ) -> tuple[StepOutput, list[Conditional], list[Track]]:
        """The solver's step, what is carried into it, and the tracks after it."""

    def order(self, terms: PyTree) -> int:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> int:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(
        self, terms: PyTree, t0: RealLike, t1: RealLike, y0: Lifted, args: Any
    ) -> SmootherState:
        inner = in_mode_of(self.mode, self.resume_from)
        inner = inner or self.solver._start(terms, t0, t1, y0.mean, args, self.mode)
        zero = jnp.zeros((), jnp.int32)
        tracks = [Track(self.nothing, zero, jnp.asarray(False))] * len(self.times)
        return SmootherState(inner, tracks, zero, jnp.asarray(t0), RESULTS.successful)

    @holding_free_ends
    @eqx.filter_jit  # Diffrax traces a step several times.
    def step(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: Lifted,
        args: Any,
        solver_state: SmootherState,
        made_jump: BoolLike,
    ) -> StepOutput:
        (y, error, dense_info, inner, result), carried, tracks = self._step(
            terms, t0, t1, y0.mean, args, state=solver_state, made_jump=made_jump
        )
        mean = self.solver.interpolation_cls(t0=t0, t1=t1, **dense_info)
        ends = _Interpolation(t0, t1, mean, carried).targets(t1)
        triples = zip(self.times, ends, y0.extra, strict=True)
        y = Lifted(y, [new if times.saves_y else old for times, new, old in triples])
        num_steps = solver_state.num_steps + 1
        state = SmootherState(inner, tracks, num_steps, jnp.asarray(t0), result)
        return y, error, dict(mean=mean, carried=carried), state, result


class FilterSmoother(AbstractSmoother):
    """For a solver whose `_step` also answers a query on its whitened state."""

    solver: Any
    times: list[SavedTimes]
    resume_from: PyTree
    nothing: Conditional
    mode: Mode

    def _step(
        self, *inputs: Any, state: SmootherState, made_jump: BoolLike
    ) -> tuple[StepOutput, list[Conditional], list[Track]]:
        terms, t0, t1, *_ = inputs
        identity = Conditional.identity(self.nothing.noise.mean)
        carried = [select(x.has_target, identity, x.carried) for x in state.tracks]
        # One triangularisation answers for every track.
        query = jnp.concatenate([identity.gain[:, :0], *(x.gain for x in carried)], 1)
        output, backward = self.solver._step(*inputs, state.inner, made_jump, query)

        rank, direction, tracks = query.shape[-1], time_direction(terms, t0), []
        for i, (times, old) in enumerate(zip(self.times, state.tracks, strict=True)):
            through = lengthen(carried[i], backward.rows(i * rank, (i + 1) * rank))
            count = times.count(t1, direction, state.num_steps + 1)
            tracks.append(Track(through, count, count > old.count))
        return output, carried, tracks


def smooth_filter(
    solver: Any, filter: Filter, request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    solve = SmoothedSolve(request, filter)
    solution, _ = solve.run(FilterSmoother, solver, save_end=False)
    final: SmootherState = solution.solver_state
    last = solve.without_update(final.step_start, final.inner)
    lasts = [dataclasses.replace(last, carried=x.carried) for x in final.tracks]
    return solve.finish(solution, lasts, final.inner, Schedule(parallel=False))


@dataclasses.dataclass(frozen=True)
class SmoothedSolve:
    request: SolveRequest
    filter: Filter

    def run(
        self, smoother: Callable[..., AbstractSmoother], solver: Any, save_end: bool
    ) -> tuple[Any, list[Packed]]:
        """With `save_end`, also returns the targets at the time where it ended."""
        request, saveat = self.request, self.request.saveat
        blank = self.without_update(request.t0, self.filter.blank(self._y0))
        times = [SavedTimes.of(sub, request.t0, save_end) for sub in self._subs]
        # With two long buffers, XLA does not compile the loop as one kernel. They are
        # apart only because on adaptive steps the second has no derivative.
        joined = not self.filter.is_adaptive
        starts = {
            i: (request.direction * request.t0)[None]
            for i, sub in enumerate(self._subs)
            if sub.t0 and sub.ts is None
        }
        subs = [
            diffrax.SubSaveAt(
                t0=i in starts,
                t1=sub.t1,
                ts=None if i in starts else own.ts,
                steps=sub.steps,
                fn=_SaveTarget(i, joined),
            )
            for i, (sub, own) in enumerate(zip(self._subs, times, strict=True))
        ]
        ends = [diffrax.SubSaveAt(t1=True, fn=sub.fn) for sub in subs if save_end]
        mode = Mode(request.is_adaptive)
        controller = request.stepsize_controller
        span, max_steps = request.t1 - request.t0, request.options["max_steps"]
        limits = Limits.of(controller, request.y0, span, max_steps)
        state = with_limits(limits, request.solver_state)
        solution = request.diffeqsolve(
            smoother(solver, times, state, blank.carried, mode),
            terms=LiftedTerm(request.terms),
            y0=Lifted(request.y0, [blank.pack()] * len(subs)),
            saveat=diffrax.SaveAt(
                subs=subs + ends,
                dense=saveat.dense,
                solver_state=True,
                controller_state=saveat.controller_state,
                made_jump=saveat.made_jump,
            ),
            stepsize_controller=LiftedController(controller),
            event=request.event and lift_event(request.event, saveat),
            adjoint=TrustedTimes(request.options["adjoint"], starts),
            solver_state=None,
        )
        if joined:
            size = len(blank.pack()[0])
            ys = [(x[:, :size], x[:, size:]) for x in solution.ys]
            solution = dataclasses.replace(solution, ys=ys)
        return solution, jax.tree.map(lambda x: x[0], solution.ys[len(subs) :])

    def without_update(self, t: Scalar, state: FilterState) -> Target:
        """In a step of length zero. Its mean counts only if that is still `y0`."""
        segment, record = self.filter.without_update(self._y0, state)
        return Target.at(t, t, segment, record, no_steps(record.model))

    def finish(
        self, solution: Any, lasts: list[Target], state: FilterState, schedule: Schedule
    ) -> tuple[diffrax.Solution, PyTree]:
        """The solution that the solver itself would give, and the posteriors."""
        request, final = self.request, solution.solver_state
        flattening, stepped = self.filter.equation.field.flattening, final.num_steps > 0
        direction = request.direction.astype(flattening.dtype)
        flattening, posteriors = (
            dataclasses.replace(flattening, direction=direction),
            [],
        )
        for i, (sub, last) in enumerate(zip(self._subs, lasts, strict=True)):
            ts = solution.ts[i]
            if sub.t0:
                # `t0` was asked for through `ts`, which takes a step to save.
                unsaved = ~stepped & (request.t0 != request.t1)
                ts = jnp.where(unsaved, jnp.append(request.t0, ts[:-1]), ts)
            saved = (ts, jnp.isfinite(ts), solution.ys[i])
            posteriors.append(
                build_posterior(*saved, last, stepped, flattening, schedule)
            )

        # In Diffrax's own result, an event overwrites the failure of its step.
        fine = final.result == RESULTS.successful
        result = RESULTS.where(fine, solution.result, final.result)
        treedef = jax.tree.structure(request.saveat.subs, is_leaf=is_subsaveat)
        # A loop over solves needs the structure that it began with.
        resumes = in_mode_of(request.solver_state, final.inner)
        solution = dataclasses.replace(
            solution,
            ts=treedef.unflatten([posterior.ts for posterior in posteriors]),
            result=state.check_overflow(result),
            interpolation=solution.interpolation and _of_mean(solution.interpolation),
            solver_state=resumes if request.saveat.solver_state else None,
        )
        return solution, treedef.unflatten(posteriors)

    @property
    def _subs(self) -> list[diffrax.SubSaveAt]:
        return jax.tree.leaves(self.request.saveat.subs, is_leaf=is_subsaveat)

    @property
    def _y0(self) -> Float[Array, "order d"]:
        return self.filter.equation.field.flattening.flatten(self.request.y0)


def _of_mean(dense: diffrax.DenseInterpolation) -> diffrax.DenseInterpolation:
    mean: FilterInterpolation = dense.infos["mean"]
    names = {x.name for x in dataclasses.fields(mean)} - {"t0", "t1"}
    return dataclasses.replace(
        dense,
        infos={name: getattr(mean, name) for name in names}
        | dict(span=dense.infos["span"]),
        interpolation_cls=type(mean),
        y0_if_trivial=dense.y0_if_trivial.mean,
    )


class _SaveTarget(eqx.Module):
    index: int = eqx.field(static=True)
    joined: bool = eqx.field(static=True)

    def __call__(self, t: RealLike, y: Lifted, args: Any) -> Packed | Array:
        packed = y.extra[self.index]
        return jnp.concatenate(packed) if self.joined else packed
