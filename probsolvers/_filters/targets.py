"""A `diffeqsolve` that saves a `Bracket` at each target, and their posteriors."""

import dataclasses
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._adapter.flattening import Flattening
from .._adapter.results import RESULTS
from .._adapter.trusted import TrustedTimes
from .._posterior.base import SolveRequest, is_subsaveat
from .._posterior.lifting import Lifted, LiftedController, LiftedTerm, lift_event
from .._scan import Schedule
from .._tracing import pack
from .._types import Flag, RealLike, Scalar
from .smoothing import Bracket, build_posterior, no_steps
from .state import FilterState
from .stepper import Stepper


class Targets(eqx.Module):
    """The times of one `SubSaveAt`, apart from `t1`: the solve's end needs no mark."""

    ts: Float[Array, " times"] | None
    steps: int = eqx.field(static=True)
    # Whether Diffrax saves `y` itself, and not only what the interpolation gives.
    saves_y: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sub: diffrax.SubSaveAt, t0: Scalar) -> "Targets":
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


class AbstractLiftedSolver(diffrax.AbstractSolver):
    """Wraps a solver, to pass one packed bracket for each `SubSaveAt` through `y`."""

    term_structure: ClassVar = diffrax.AbstractTerm

    solver: eqx.AbstractVar[Any]

    def order(self, terms: PyTree) -> int:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> int:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return self.solver.func(terms, t0, y0, args)


@dataclasses.dataclass(frozen=True)
class LiftedSolve:
    request: SolveRequest
    stepper: Stepper

    @property
    def targets(self) -> list[Targets]:
        return [Targets.of(sub, self.request.t0) for sub in self._subs]

    def run(
        self, solver: AbstractLiftedSolver, save_end: bool
    ) -> tuple[diffrax.Solution, list[Float[Array, " packed"]]]:
        """With `save_end`, also returns the brackets at the time where it ended."""
        request, saveat = self.request, self.request.saveat
        y0 = self.stepper.field.flattening.flatten(request.y0)
        blank = pack(self.resting(request.t0, self.stepper.blank(y0)), y0.dtype)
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
                fn=_SaveBracket(i),
            )
            for i, (sub, own) in enumerate(zip(self._subs, self.targets, strict=True))
        ]
        ends = [diffrax.SubSaveAt(t1=True, fn=sub.fn) for sub in subs if save_end]
        solution = request.diffeqsolve(
            solver,
            terms=LiftedTerm(request.terms),
            y0=Lifted(request.y0, [blank] * len(subs)),
            saveat=diffrax.SaveAt(
                subs=subs + ends,
                dense=saveat.dense,
                solver_state=True,
                controller_state=saveat.controller_state,
                made_jump=saveat.made_jump,
            ),
            stepsize_controller=LiftedController(request.stepsize_controller),
            event=request.event and lift_event(request.event, saveat),
            adjoint=TrustedTimes(request.options["adjoint"], starts),
            solver_state=None,
        )
        return solution, [solution.ys[len(subs) + i][0] for i in range(len(ends))]

    def resting(self, t: Scalar, state: FilterState) -> Bracket:
        """A step of length zero. Its mean counts only if that is still `y0`."""
        y0 = self._flattening.flatten(self.request.y0)
        segment, record = self.stepper.rest(y0, state)
        return Bracket.at(t, t, segment, record, no_steps(record.model))

    def finish(
        self,
        solution: Any,
        lasts: list[Bracket],
        stepped: Flag,
        last_result: diffrax.RESULTS,
        state: FilterState,
        schedule: Schedule,
    ) -> tuple[diffrax.Solution, PyTree]:
        """The solution, with the user's times and the true result, and posteriors."""
        t0, t1, posteriors = self.request.t0, self.request.t1, []
        for i, (sub, last) in enumerate(zip(self._subs, lasts, strict=True)):
            ts = solution.ts[i]
            if sub.t0:
                # `t0` was asked for through `ts`, which takes a step to save.
                unsaved = ~stepped & (t0 != t1)
                ts = jnp.where(unsaved, jnp.concatenate([t0[None], ts[:-1]]), ts)
            saved = (ts, jnp.isfinite(ts), solution.ys[i])
            posteriors.append(
                build_posterior(*saved, last, stepped, self._flattening, schedule)
            )

        # In Diffrax's own result, an event overwrites the failure of its step.
        fine = last_result == RESULTS.successful
        result = state.check_overflow(RESULTS.where(fine, solution.result, last_result))
        treedef = jax.tree.structure(self.request.saveat.subs, is_leaf=is_subsaveat)
        ts = treedef.unflatten([posterior.ts for posterior in posteriors])
        solution = dataclasses.replace(solution, ts=ts, result=result)
        return solution, treedef.unflatten(posteriors)

    def unlift(
        self, solution: Any, interpolation_cls: type, solver_state: PyTree
    ) -> diffrax.Solution:
        """With the dense output and the state that the solver itself would give."""
        dense = solution.interpolation
        dense = dense and dataclasses.replace(
            dense,
            infos={name: x for name, x in dense.infos.items() if name != "carried"},
            interpolation_cls=interpolation_cls,
            y0_if_trivial=dense.y0_if_trivial.mean,
        )
        state = solver_state if self.request.saveat.solver_state else None
        return dataclasses.replace(solution, interpolation=dense, solver_state=state)

    @property
    def _subs(self) -> list[diffrax.SubSaveAt]:
        return jax.tree.leaves(self.request.saveat.subs, is_leaf=is_subsaveat)

    @property
    def _flattening(self) -> Flattening:
        flattening = self.stepper.field.flattening
        return dataclasses.replace(
            flattening, direction=self.request.direction.astype(flattening.dtype)
        )


class _SaveBracket(eqx.Module):
    index: int = eqx.field(static=True)

    def __call__(self, t: RealLike, y: Lifted, args: Any) -> Float[Array, " packed"]:
        return y.extra[self.index]
