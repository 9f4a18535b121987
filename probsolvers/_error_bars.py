"""Joins a solve to the estimate of its error: for classical solvers, for filters with
`ErrorMatchedScale`, and for randomised solvers with no `scale`."""

import dataclasses
import math
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._adapter.flattening import Flattening, flatten_series
from ._adapter.recording import STEP_ENDS
from ._adapter.results import ScaleCheck
from ._adapter.slope import slope
from ._adapter.solver import is_itself
from ._filter_solvers.base import AbstractGaussianSolver
from ._linalg import powers, safe_reciprocal
from ._posterior.base import (
    AbstractPosterior,
    AbstractProbabilisticSolver,
    SolveRequest,
    StateWithError,
    at_end,
    is_subsaveat,
)
from ._posterior.ensemble import EnsemblePosterior, SpreadMatch
from ._posterior.error import ErrorPosterior
from ._posterior.gaussian import GaussianPosterior
from ._posterior.neighbours import neighbouring
from ._randomised.base import AbstractNoisySolver
from ._reference_choice import flat_field, num_sub_steps, reference_problem
from ._resets.controller import own_controller_state, stepping_to_resets
from ._resets.posterior import solve_with_posterior, without_resets
from ._tracing import all_finite, select, stop_gradient
from ._types import Scalar
from ._uncertainty.dense import DenseOutput, DenseReference
from ._uncertainty.global_error import Estimate, estimate_errors
from ._uncertainty.search import Values

# How many step ends show how accurate the reference of a dense output must be.
_NUM_SAMPLES = 32
# That reference may take this many steps more than the solve may.
_SPARE_STEPS = 1024


def solve_with_error_bars(
    solver: diffrax.AbstractSolver, request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    """As `AbstractProbabilisticSolver.solve_with_posterior`, for any solver."""
    own, request = without_resets(solver), stepping_to_resets(solver, request)
    if is_itself(own, AbstractProbabilisticSolver) and not matches_error(own):
        solution, posteriors = solve_with_posterior(solver, request)
    else:
        solution, posteriors = _solve_with_error(solver, request)
    state = own_controller_state(solution.controller_state)
    return dataclasses.replace(solution, controller_state=state), posteriors


def matches_error(solver: diffrax.AbstractSolver) -> bool:
    if isinstance(solver, AbstractNoisySolver):
        return solver.scale is None
    is_filter = isinstance(solver, AbstractGaussianSolver)
    return is_filter and solver.calibration.matches_error


def input_checks(solver: diffrax.AbstractSolver, y0: PyTree) -> list[ScaleCheck]:
    own = without_resets(solver)
    check = own.check_scale() if is_itself(own, AbstractProbabilisticSolver) else None
    start = ScaleCheck(~all_finite(y0), "`y0` must be finite, and holds NaN or inf.")
    return [start] if check is None else [start, check]


def slope_at_end(
    solver: diffrax.AbstractSolver, request: SolveRequest, end: AbstractPosterior
) -> Float[Array, " size"] | None:
    """For `apply_reset`, which has no field, if an event may have ended the solve."""
    if request.event is None:
        return None
    field, (t, y) = flat_field(solver, request), at_end(end.ts, (end.ts, end.mean))
    t, y = select(all_finite((t, y)), (t, y), (request.t0, request.y0))
    return slope(field, t, field.flattening.ravel(y)[0])


def _solve_with_error(
    solver: diffrax.AbstractSolver, request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    field = flat_field(solver, request)
    is_filter = is_itself(without_resets(solver), AbstractGaussianSolver)
    state, carried = request.solver_state, None
    if isinstance(state, StateWithError):
        state, carried = state.solver_state, state.error
    saveat = request.saveat
    subs, treedef = jax.tree.flatten(saveat.subs, is_leaf=is_subsaveat)
    plain = [diffrax.SubSaveAt(t0=x.t0, t1=x.t1, ts=x.ts, steps=x.steps) for x in subs]
    # A solve that resumes needs the error at this one's end.
    plain += [diffrax.SubSaveAt(t1=True)] * saveat.solver_state
    request = dataclasses.replace(
        request.saving(plain), solver_state=state, _records_steps=True
    )

    if is_filter:
        solution, posteriors = solve_with_posterior(solver, request)
        posteriors = _match_error(solver, request, solution, posteriors, carried)
        if saveat.dense:
            solution = _with_dense_reference(solver, request, solution, carried)
    elif is_itself(without_resets(solver), AbstractNoisySolver):
        solution, posteriors = solve_with_posterior(solver, request)
        posteriors = _match_spread(solver, request, solution, posteriors, carried)
    else:
        solution = request.diffeqsolve(solver)
        flattening = field.flattening
        saved = [jax.vmap(flattening.ravel)(ys)[:, 0] for ys in solution.ys]
        found, _ = _estimate(solver, request, solution, saved, carried, 1)
        posteriors = [
            ErrorPosterior(
                ts=ts,
                _mean=ys,
                _error=x.error,
                _rest=x.rest,
                _known=x.known,
                _flattening=flattening,
            )
            for ts, ys, x in zip(solution.ts, saved, found, strict=True)
        ]
    if saveat.solver_state:
        end = posteriors.pop()
        error = field.flattening.ravel(end.error)[0]
        rate = None if is_filter else slope_at_end(solver, request, end)
        state = StateWithError(solution.solver_state, error, rate)
        solution = dataclasses.replace(solution, solver_state=state)
    ts = treedef.unflatten([x.ts for x in posteriors])
    return dataclasses.replace(solution, ts=ts), treedef.unflatten(posteriors)


def match_error_on_grid(
    terms: diffrax.AbstractTerm, solver: Any, y0: PyTree, args: Any, solution: Any
) -> diffrax.Solution:
    """For a solution from `solve_on_grid`."""
    grid = solver.grid
    request = SolveRequest(
        terms=terms,
        t0=grid[0],
        t1=grid[-1],
        dt0=None,
        y0=y0,
        args=args,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=grid)]),
        stepsize_controller=solver._trusted_step_to(),
        event=None,
        solver_state=None,
        options=dict(adjoint=diffrax.DirectAdjoint(), max_steps=len(grid)),
    )
    listed = dataclasses.replace(solution, ts=[solution.ts])
    (posterior,) = _match_error(solver, request, listed, [solution.posterior], None)
    return dataclasses.replace(solution, posterior=posterior)


def _match_error(
    solver: Any,
    request: SolveRequest,
    solution: diffrax.Solution,
    posteriors: list[GaussianPosterior],
    carried: Float[Array, " size"] | None,
) -> list[GaussianPosterior]:
    """A filter's posteriors, with error bars of the size of their errors."""
    saved = [_flat_means(x) for x in posteriors]
    count = without_resets(solver).num_derivatives + 1
    found, unit = _estimate(solver, request, solution, saved, carried, count)
    return [_matched(x, e, unit) for x, e in zip(posteriors, found, strict=True)]


def _match_spread(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    ensembles: list[EnsemblePosterior],
    carried: Float[Array, " size"] | None,
) -> list[EnsemblePosterior]:
    """Ensembles, with a spread of the size of their means' errors."""
    saved = [x._mean_rows() for x in ensembles]
    found, _ = _estimate(solver, request, solution, saved, carried, 1)
    matches = (
        SpreadMatch(jnp.where(x.known[:, None], x.error, jnp.inf), x.rest)
        for x in found
    )
    pairs = zip(ensembles, matches, strict=True)
    return [dataclasses.replace(x, _match=match) for x, match in pairs]


def _with_dense_reference(
    solver: Any,
    request: SolveRequest,
    solution: Any,
    carried: Float[Array, " size"] | None,
) -> diffrax.Solution:
    """`smooth` has no field, so the dense output holds the reference too."""
    dense, flattening = solution.interpolation, Flattening.of(request.y0)
    ends, num_steps = jax.lax.stop_gradient(dense.ts), dense.ts_size - 1
    shares = jnp.arange(_NUM_SAMPLES, dtype=num_steps.dtype)[::-1]
    ts = request.direction * ends[num_steps - num_steps * shares // _NUM_SAMPLES]
    ys = flatten_series(jax.vmap(stop_gradient(dense).evaluate)(ts), flattening.dtype)
    # Diffrax's own record of the steps is complete.
    stats = solution.stats | {STEP_ENDS: jnp.append(ends, jnp.inf)}
    recorded = dataclasses.replace(solution, stats=stats)
    count = without_resets(solver).num_derivatives + 1
    problem, stepping = reference_problem(solver, request, recorded, ts, count, carried)
    # The reference takes memory for each step that it may take.
    room = _SPARE_STEPS + (len(ends) - 1) * num_sub_steps(without_resets(solver))
    reference = DenseReference.of(
        dataclasses.replace(problem, max_steps=room),
        Values.of(problem, ys, flattening.precision),
        stepping,
        request.options["adjoint"],
    )
    dense = DenseOutput.of(dense, reference=reference)
    return dataclasses.replace(solution, interpolation=dense)


def match_smoothed_error(
    posterior: GaussianPosterior, reference: DenseReference
) -> GaussianPosterior:
    """For a posterior from `smooth`."""
    ts = posterior.ts * posterior._flattening.direction.astype(posterior.ts.dtype)
    count = posterior._coefficients.shape[1]
    estimate = reference.estimate(ts, _flat_means(posterior), count)
    return _matched(posterior, estimate, reference.unit)


def _flat_means(posterior: GaussianPosterior) -> Float[Array, "times size"]:
    means = posterior._mean_rows().reshape(len(posterior.ts), -1)
    return jnp.where(posterior._reached[:, None], means, jnp.inf)


def _estimate(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: Any,
    saved: list[Float[Array, "_times size"]],
    carried: Float[Array, " size"] | None,
    count: int,
) -> tuple[list[Estimate], Scalar]:
    """One estimate for each `SubSaveAt`, and the time unit of their series."""
    if not saved:
        return [], request.t0
    ts = jnp.concatenate(solution.ts)
    problem, stepping = reference_problem(solver, request, solution, ts, count, carried)
    eps, adjoint = Flattening.of(request.y0).precision, request.options["adjoint"]
    return estimate_errors(problem, saved, eps, stepping, adjoint), stepping.first


def _matched(
    posterior: GaussianPosterior, estimate: Estimate, unit: Scalar
) -> GaussianPosterior:
    """The posterior holds Taylor coefficients in forward time, in each step's unit."""
    times, count, size = posterior._coefficients.shape
    order, dt = posterior._flattening.order, posterior._dt
    rows = jax.vmap(lambda x: powers(posterior._flattening.direction * x, order))(dt)
    error, rest = (
        x.reshape(times, order, size) * rows[..., None]
        for x in (estimate.error, estimate.rest)
    )
    # The higher coefficients come from the series of the state's last row.
    ratios = jax.vmap(lambda x: powers(x, count))(dt / unit.astype(dt.dtype))[..., None]
    higher = estimate.series[..., -size:] * ratios * rows[:, -1:, None]
    divisors = np.array(
        [math.perm(k, order - 1) for k in range(order, count)], dt.dtype
    )
    higher = higher[:, 1 : count - order + 1] / divisors[None, :, None]
    known = estimate.known[:, None, None]
    higher = jnp.where(known, higher - posterior._coefficients[:, order:], 0)
    ratios = jax.lax.stop_gradient(ratios[:, order:])
    nearby = neighbouring(higher * safe_reciprocal(ratios)) * ratios
    return posterior._matched(
        jnp.where(known, jnp.concatenate([error, higher], axis=1), jnp.inf),
        jnp.concatenate([jnp.abs(rest), nearby], axis=1),
    )
