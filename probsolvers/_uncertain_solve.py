"""Joins a solve to the spread that its `Uncertain` inputs cause."""

import dataclasses
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._adapter.flattening import Flattening, flatten_series
from ._adapter.results import ScaleCheck
from ._adapter.slots import Slots
from ._dependence import Dependence, dependence
from ._error_bars import slope_at_end, solve_with_error_bars
from ._linalg import triangularise
from ._posterior.base import AbstractPosterior, SolveRequest, at_end, is_subsaveat
from ._posterior.error import ErrorPosterior
from ._posterior.uncertain import UncertainPosterior
from ._reference_choice import flat_field, reference_problem
from ._resets.function import flat_reset
from ._resets.solver import WithResets
from ._tracing import closed, is_opaque
from ._uncertainty.dense import DenseOutput
from ._uncertainty.flow import Flow
from ._uncertainty.inputs import Sources, StateWithInputs
from ._uncertainty.propagation import AbstractPropagation, CheckedPropagation
from ._uncertainty.search import Values, steps_like_solve

NOT_PROPAGATED = (
    "The solve at the mean of the `Uncertain` inputs succeeded, but their propagation "
    "failed. The field may have no derivative there. Or with `CubaturePropagation`, a "
    "point may have left the field's domain: give the logarithm of a positive input, "
    "or a smaller `std`."
)


def solve_with_inputs(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    y0: PyTree,
    args: Any,
    propagation: AbstractPropagation,
) -> tuple[diffrax.Solution, PyTree, list[ScaleCheck]]:
    """`request` has the means of `y0` and `args`. Also returns what may have failed."""
    flattening, saveat = Flattening.of(request.y0), request.saveat
    sources = Sources(y0, args, request.solver_state, flattening)
    subs, treedef = jax.tree.flatten(saveat.subs, is_leaf=is_subsaveat)
    # A solve that resumes needs the spread at this one's end.
    request = dataclasses.replace(
        request.saving(subs + [diffrax.SubSaveAt(t1=True)] * saveat.solver_state),
        solver_state=sources.carried.solver_state,
        _records_steps=True,
    )
    if sources.carried.is_shifted:
        request = request.restarting()
    solution, numerical = solve_with_error_bars(solver, request)
    if isinstance(solution.interpolation, diffrax.DenseInterpolation):
        dense = DenseOutput.of(
            solution.interpolation, reference=None, has_uncertain_inputs=True
        )
        solution = dataclasses.replace(solution, interpolation=dense)
    if not numerical:
        return dataclasses.replace(solution, ts=None), None, sources.checks()

    ts = jnp.concatenate([x.ts for x in numerical])
    ys = jnp.concatenate([flatten_series(x.mean, flattening.dtype) for x in numerical])
    order = back = slice(None)
    if len(numerical) > 1:
        forward = jnp.where(jnp.isfinite(ts), request.direction * ts, jnp.inf)
        back = jnp.argsort(order := jnp.argsort(forward))
    flow = flow_of(
        solver, request, solution, ts[order], ys[order], sources.args, sources.args.mean
    )
    spread = propagation.spread(flow, sources.factor).at(back)
    lost = diffrax.is_okay(solution.result) & jnp.any(jnp.isfinite(ts) & ~spread.known)

    ends, inputs = np.cumsum([len(x.ts) for x in numerical]), sources.inputs()
    parts = [
        spread.at(slice(end - len(x.ts), end))
        for x, end in zip(numerical, ends, strict=True)
    ]
    posteriors = [
        UncertainPosterior(
            ts=x.ts,
            numerical=x,
            _shift=part.shift,
            _columns=part.columns,
            _known=part.known,
            _flattening=flattening,
            _inputs=inputs,
            _num_points=part.columns.shape[-1] - sources.factor.shape[1],
            _cloud=part.cloud,
            _is_affine=flow.dependence <= Dependence.AFFINE and request.event is None,
            _widens=isinstance(propagation, CheckedPropagation),
        )
        for x, part in zip(numerical, parts, strict=True)
    ]
    if saveat.solver_state:
        state = _state_at(posteriors.pop(), solver, request, solution, sources)
        solution = dataclasses.replace(solution, solver_state=state)
    ts = treedef.unflatten([x.ts for x in posteriors])
    checks = [*sources.checks(), ScaleCheck(lost, NOT_PROPAGATED)]
    return dataclasses.replace(solution, ts=ts), treedef.unflatten(posteriors), checks


def flow_of(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    ts: Float[Array, " times"],
    ys: Float[Array, "times size"],
    args: Slots,
    numbers: Float[Array, " numbers"],
) -> Flow:
    """Around a solve with `args.at(numbers)`, which saved `ys` at the sorted `ts`."""

    def reference(numbers: Array) -> Any:
        moved = dataclasses.replace(request, args=args.at(numbers))
        return reference_problem(solver, moved, solution, ts, 1)

    problem, stepping = reference(numbers)
    found, has_tangents = dependence_of(solver, request, args, numbers)
    values = Values.of(problem, ys, Flattening.of(request.y0).precision)
    return Flow(
        problem=problem,
        problem_for=lambda numbers: reference(numbers)[0],
        numbers=numbers,
        steps=steps_like_solve(problem, values, stepping),
        adjoint=request.options["adjoint"],
        peaks=jax.lax.stop_gradient(values.peaks),
        dependence=found,
        has_tangents=has_tangents,
    )


def dependence_of(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    args: Slots,
    numbers: Float[Array, " numbers"],
) -> tuple[Dependence, bool]:
    """As in `Flow`."""

    def field_and_reset(y: Array, numbers: Array) -> list[Array]:
        moved = dataclasses.replace(request, args=args.at(numbers))
        field, t = flat_field(solver, moved), request.t0
        if not isinstance(solver, WithResets):
            return [field(t, y[None])]
        return [
            field(t, y[None]),
            flat_reset(solver.fn, field.flattening, t, y, moved.args),
        ]

    point = (Flattening.of(request.y0).ravel(request.y0)[0], numbers)
    rates = closed(field_and_reset, *point)
    found = dependence(rates, *point)
    return found, found < Dependence.SWITCHING and not is_opaque(rates, *point)


def to_restart(state: PyTree, posterior: AbstractPosterior) -> PyTree:
    """For a changed `y0`. A classical solver's own state may hold a copy of the old."""
    if isinstance(posterior, ErrorPosterior):
        return dataclasses.replace(state, solver_state=None)
    return state


def _state_at(
    end: UncertainPosterior,
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    sources: Sources,
) -> StateWithInputs:
    # Later data may be sharp enough to see a remainder that the std does not.
    columns, known = at_end(end.ts, (end._spread(always=True), end._has_spread()))
    by_args, others = jnp.split(columns, [len(sources.args.mean)], axis=1)
    if others.shape[1] > len(others):
        others = triangularise(others)
    # A solve that resumes from an unknown spread must fail too.
    by_args, others = (jnp.where(known, x.T, jnp.nan) for x in (by_args, others))
    state, is_shifted = solution.solver_state, end._shift is not None
    state = to_restart(state, end.numerical) if is_shifted else state
    rate = slope_at_end(solver, request, end)
    return StateWithInputs(state, by_args, others, rate, is_shifted)
