"""Joins a solve to the estimate of its error: for classical solvers, and for filters
with `ErrorMatchedScale`."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ._adapter.field import Flattening
from ._adapter.solver import is_itself
from ._filters.base import AbstractODEFilter
from ._filters.iterated.solver import ParaIEKS
from ._linalg import powers
from ._posterior.base import (
    AbstractProbabilisticSolver,
    SolveRequest,
    StateWithError,
    is_subsaveat,
)
from ._posterior.error import ErrorPosterior
from ._posterior.gaussian import GaussianPosterior
from ._reference_choice import describe_steps, flat_field, method_for
from ._tracing import take
from ._types import Scalar
from ._uncertainty.global_error import (
    Values,
    find_reference,
    neighbouring,
    residual_std,
)
from ._uncertainty.reference import Problem


def matches_error(solver: diffrax.AbstractSolver) -> bool:
    is_filter = isinstance(solver, AbstractODEFilter | ParaIEKS)
    return is_filter and solver.calibration._matches_error


def solve_with_error(
    solver: diffrax.AbstractSolver, request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    """As `AbstractProbabilisticSolver._probsolve`."""
    field = flat_field(solver, request)
    has_posterior = is_itself(solver, AbstractProbabilisticSolver)
    state, carried = request.solver_state, None
    if isinstance(state, StateWithError):
        state, carried = state.solver_state, state.error
    elif state is not None and has_posterior:
        raise ValueError(
            "With `ErrorMatchedScale`, `solver_state` must come from `probsolve` with "
            "that calibration."
        )
    saveat = request.saveat
    subs, treedef = jax.tree.flatten(saveat.subs, is_leaf=is_subsaveat)
    plain = [diffrax.SubSaveAt(t0=x.t0, t1=x.t1, ts=x.ts, steps=x.steps) for x in subs]
    # A solve that resumes needs the error at this one's end.
    plain += [diffrax.SubSaveAt(t1=True)] * saveat.solver_state
    saveat = eqx.tree_at(lambda x: x.subs, saveat, plain, is_leaf=lambda x: x is None)
    request = dataclasses.replace(request, saveat=saveat, solver_state=state)

    if has_posterior:
        solution, posteriors = solver._probsolve(request)  # pyright: ignore[reportAttributeAccessIssue]
        posteriors = match_error(solver, request, solution, posteriors, carried)
    else:
        solution = _diffeqsolve(solver, request)
        saved = [
            _Saved(ts, jax.vmap(field.flattening.ravel)(ys)[:, 0])
            for ts, ys in zip(solution.ts, solution.ys, strict=True)
        ]
        posteriors = [
            ErrorPosterior(x.ts, x.ys, e.error, e.rest, e.known, field.flattening)
            for x, e in zip(
                saved, _estimate(solver, request, solution, saved, carried), strict=True
            )
        ]
    if saveat.solver_state:
        error = field.flattening.ravel(posteriors.pop().error)[0]
        state = StateWithError(solution.solver_state, error)
        solution = dataclasses.replace(solution, solver_state=state)
    ts = treedef.unflatten([x.ts for x in posteriors])
    return dataclasses.replace(solution, ts=ts), treedef.unflatten(posteriors)


def _diffeqsolve(solver: diffrax.AbstractSolver, request: SolveRequest) -> Any:
    return diffrax.diffeqsolve(
        request.terms,
        solver,
        request.t0,
        request.t1,
        request.dt0,
        request.y0,
        request.args,
        saveat=request.saveat,
        stepsize_controller=request.stepsize_controller,
        event=request.event,
        solver_state=request.solver_state,
        throw=False,
        **request.options,
    )


def match_error(
    solver: Any,
    request: SolveRequest,
    solution: diffrax.Solution,
    posteriors: list[GaussianPosterior],
    carried: Float[Array, " size"] | None = None,
) -> list[GaussianPosterior]:
    """A filter's posteriors, with error bars of the size of their errors."""
    saved = [
        _Saved(x.ts, jnp.where(x._reached[:, None, None], x._mean_rows(), jnp.inf).reshape(len(x.ts), -1))
        for x in posteriors
    ]
    count = solver.num_derivatives + 1
    estimates = _estimate(solver, request, solution, saved, carried, count)
    return [_matched(x, e) for x, e in zip(posteriors, estimates, strict=True)]


class _Saved(eqx.Module):
    ts: Float[Array, " times"]
    ys: Float[Array, "times size"]


class _Estimate(eqx.Module):
    """The first three are zero where the error is not `known`."""

    error: Float[Array, "times size"]
    # The std of what `error` misses.
    rest: Float[Array, "times size"]
    # The exact solution's Taylor coefficients, for the time `unit`.
    series: Float[Array, "times count size"]
    known: Bool[Array, " times"]
    unit: Scalar


def _estimate(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    saved: list[_Saved],
    carried: Float[Array, " size"] | None,
    count: int = 1,
) -> list[_Estimate]:
    """From one reference, at the times of every `SubSaveAt` together."""
    if not saved:
        return []
    field, t0 = flat_field(solver, request), request.t0
    flattening = field.flattening
    joined = jax.tree.map(lambda *xs: jnp.concatenate(xs), *saved)
    direction = jnp.where(t0 < request.t1, 1, -1).astype(t0.dtype)
    reached = jnp.isfinite(joined.ts)
    finite = reached & jnp.all(jnp.isfinite(joined.ys), axis=1)
    # Times that were not reached repeat the last one that was.
    forward = jnp.where(reached, direction * joined.ts, direction * t0)
    forward = jnp.where(reached, forward, forward[jnp.argmax(forward)])
    order = slice(None) if len(saved) == 1 else jnp.argsort(forward)
    ts, ys = direction * forward, jnp.where(finite[:, None], joined.ys, 0)

    y0 = flattening.ravel(request.y0)[0]
    start = y0 if carried is None else y0 + carried
    stepping = describe_steps(solver, request, solution, ts[order][-1])
    max_steps = request.options["max_steps"]
    problem = Problem(
        method_for(solver, request, field),
        t0,
        start,
        ts[order],
        stepping.first,
        count,
        max_steps and _step_budget(max_steps, stepping.knots),
    )
    eps = _precision(flattening)
    values = Values(ys[order], finite[order], eps)
    reference = find_reference(problem, values, stepping, request.options["adjoint"])
    if len(saved) > 1:
        reference = take(reference, jnp.argsort(order))

    known = finite & jnp.isfinite(reference.local_error[:, 0])
    series = jnp.where(known[:, None, None], reference.series, 0)
    local_error = jnp.where(known[:, None], reference.local_error, 0)
    errors = series[:, 0] - jnp.where(known[:, None], ys, 0)
    # Nothing has been rounded at the start.
    moved = (ts != t0)[:, None]
    errors = jnp.where(moved | (carried is not None), errors, 0) if field.mass is None else errors
    estimates, first = [], 0
    for part in saved:
        own = slice(first, first := first + len(part.ts))
        rest = residual_std(errors[own], local_error[own], series[own, 0], eps)
        rest = jnp.where(moved[own] & known[own, None], rest, 0)
        estimates.append(
            _Estimate(errors[own], rest, series[own], known[own], stepping.first)
        )
    return estimates


def _step_budget(max_steps: int, knots: Array | None) -> int:
    """The solve may have been given just the few steps that it needs."""
    return max(4 * max_steps, 2**14) + (0 if knots is None else len(knots))


def _precision(flattening: Flattening) -> Float[Array, " size"]:
    each = [
        jnp.full(shape, jnp.finfo(dtype).eps, flattening.dtype)
        for shape, dtype in zip(flattening.shapes, flattening.dtypes, strict=True)
    ]
    return flattening.ravel(each)[0]


def _matched(posterior: GaussianPosterior, estimate: _Estimate) -> GaussianPosterior:
    times, count, size = posterior._coefficients.shape
    order, dt = posterior._flattening.order, posterior._dt
    # The posterior's coefficients are in forward time, and in the unit of each step.
    signed = posterior._flattening.direction * dt
    units = jnp.stack([jnp.ones_like(dt), signed][:order], axis=1)[..., None]
    error, rest = (
        x.reshape(times, order, size) * units for x in (estimate.error, estimate.rest)
    )
    # The higher ones come from the series of the state's last row.
    ratios = jax.vmap(lambda x: powers(x, count))(signed / estimate.unit.astype(dt.dtype))
    higher = estimate.series[:, :, -size:] * ratios[..., None] * units[:, -1:]
    higher = higher[:, 1 : count - order + 1]
    if order == 2:
        higher = higher / jnp.arange(2, count, dtype=dt.dtype)[None, :, None]
    known = estimate.known[:, None, None]
    higher = jnp.where(known, higher - posterior._coefficients[:, order:], 0)
    scales = jax.vmap(lambda x: powers(x, count))(dt / estimate.unit.astype(dt.dtype))[:, order:, None]
    higher_rest = neighbouring(higher / scales) * scales
    return posterior._matched(
        jnp.where(known, jnp.concatenate([error, higher], axis=1), jnp.inf),
        jnp.concatenate([jnp.abs(rest), higher_rest], axis=1),
    )
