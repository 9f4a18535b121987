"""What a user's solver and controller tell us about the reference solve to make.

An explicit solver gets DOP853. An implicit one gets Radau IIA of order 9, or 13 or 17
for a filter or five stages, with the Jacobian or the linear solver that it has itself.
One of Diffrax's with an iterative linear solver is its own reference, at a tighter
tolerance. An unknown solver gets Radau IIA up to 256 states, unless the field has no
forward-mode derivative.
"""

import dataclasses
import functools as ft
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, Int

from ._adams.solvers import ProbAdamsBashforth, ProbAdamsMoulton
from ._adapter.caller import Tolerances, clips_in, parts_of
from ._adapter.field import Field, holds
from ._adapter.held import slack
from ._adapter.recording import STEP_ENDS
from ._adapter.slope import whole_field
from ._adapter.solver import innermost
from ._chunked.radau import Radau
from ._chunked.solvers import ChunkedEuler, ChunkedImplicitEuler
from ._collocation.matrix import BlockDiagonal, Dense
from ._collocation.tables import radau
from ._filter_solvers.base import AbstractODEFilter
from ._filter_solvers.filters import AbstractEK1
from ._filter_solvers.iterated import ParaIEKS
from ._grid import AbstractGridSolver
from ._implicit.checked import checked
from ._implicit.jacobian import ForwardJacobian, value_and_jacobian
from ._linalg import at_full_precision
from ._posterior.base import SolveRequest
from ._resets.function import flat_reset
from ._resets.solver import WithResets
from ._tracing import closed, is_opaque
from ._types import Scalar
from ._uncertainty.dop853 import DOP853
from ._uncertainty.method import AbstractMethod
from ._uncertainty.radau import RadauReference
from ._uncertainty.reference import Problem
from ._uncertainty.refined import Refined
from ._uncertainty.resets import Resets
from ._uncertainty.sampling import Sampling
from ._uncertainty.search import Stepping

_EXPLICIT = (
    diffrax.AbstractERK,
    diffrax.Euler,
    diffrax.LeapfrogMidpoint,
    diffrax.ReversibleHeun,
    diffrax.SemiImplicitEuler,
    ChunkedEuler,
    ProbAdamsBashforth,
)
# A solver of unknown kind gets the implicit reference while its Jacobian is this small.
_MAX_UNKNOWN_SIZE = 256
# The reference's steps are at most this many times a filter's mean step.
_MAX_STRETCH = 4
# A filter's smoothed mean can be this far below its tolerance.
_FILTER_SHARE = 0.01
# The reference may take this many times the solve's steps, and at least this many.
_PATIENCE, _LEAST_STEPS = 4, 2**14


def flat_field(solver: diffrax.AbstractSolver, request: SolveRequest) -> Field:
    """The whole field as one system of first order, in the user's time."""
    terms = request.terms
    if holds(terms, diffrax.AbstractBrownianPath):
        raise ValueError(
            "`terms` holds a Brownian motion, and `probsolve` takes only ODEs. It "
            "estimates the error from a solve of high order, and a Brownian path is "
            "too rough for one. Use `diffrax.diffeqsolve` for an SDE."
        )
    return whole_field(solver, terms, request.t0, request.y0, request.args)


def reference_problem(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    ts: Float[Array, " times"],
    count: int,
    carried: Float[Array, " size"] | None = None,
) -> tuple[Problem, Stepping]:
    """For `count` Taylor coefficients at the `ts` that `solution` saved.

    `carried` is the error of `y0`, if the solve resumed another.
    """
    field, direction = flat_field(solver, request), request.direction
    t0, flattening = direction * request.t0, field.flattening
    ts = jnp.where(jnp.isfinite(ts), direction * ts, jnp.inf)
    delay = 0 if field.mass is None else _delay_at_jumps(ts, request)
    # The step past a last jump must be long enough for its stages to have own times.
    end = jnp.max(jnp.where(jnp.isfinite(ts), ts + 32 * delay, t0))
    y0 = flattening.ravel(request.y0)[0]
    stepping = _describe_steps(solver, request, solution, end, count)
    budget, max_steps = _step_budget(solver, request, solution, stepping)
    resets = None
    if isinstance(solver, WithResets):
        reset = ft.partial(flat_reset, solver.fn, flattening, args=request.args)
        reset = closed(at_full_precision(reset), t0, y0)
        resets = Resets.of(
            reset, solver.ts, direction, t0, direction * request.t1, stepping.first
        )
    problem = Problem(
        method=_method_for(solver, request, field, count),
        direction=direction,
        t0=t0,
        y0=y0 if carried is None else y0 + carried,
        ts=ts + delay,
        end=end,
        count=count,
        budget=budget,
        max_steps=max_steps,
        resets=resets,
    )
    return problem, stepping


def _delay_at_jumps(
    ts: Float[Array, " times"], request: SolveRequest
) -> Float[Array, " times"]:
    """At one of `jump_ts`, Diffrax saves the algebraic variables from after it."""
    t0, t1 = (request.direction * t for t in (request.t0, request.t1))
    is_jump = jnp.zeros(len(ts), bool)
    for clip in clips_in(request.stepsize_controller):
        if clip.jump_ts is not None:
            is_jump |= jnp.isin(ts, request.direction * clip.jump_ts.astype(ts.dtype))
    return jnp.where(is_jump & (t0 < ts) & (ts < t1), slack(ts, t0), 0)


def _method_for(
    solver: diffrax.AbstractSolver, request: SolveRequest, field: Field, count: int
) -> AbstractMethod:
    """Implicit where the solver is, and with no more of the Jacobian than it uses."""
    inputs = (request.t0, field.flattening.ravel(request.y0)[0])
    # A reference that shared the solve's rounded products would not show their error.
    flat = closed(at_full_precision(lambda t, y: field(t, y[None])), *inputs)
    inner = innermost(solver)
    if isinstance(inner, ParaIEKS):
        inner = inner._filter()

    def dense(kind: Any) -> BlockDiagonal:
        return lambda t, y: value_and_jacobian(kind, field, t, y)[1][None]

    if _is_matrix_free(inner):
        return Refined.of(inner, request.terms, field, *inputs)
    mass = None if field.mass is None else field.split_mass()
    if isinstance(inner, Radau):
        linearisation = inner._linearisation(field, *inputs)
        return RadauReference(flat, linearisation, mass, max(5, inner.stages + 2))
    if isinstance(inner, AbstractEK1):
        inner = dataclasses.replace(inner, jacobian=checked(inner.jacobian))
    if isinstance(inner, AbstractODEFilter):
        jacobian = _filter_jacobian(inner, request)
    elif isinstance(inner, ChunkedImplicitEuler | ProbAdamsMoulton):
        jacobian = dense(checked(inner.jacobian))
    elif isinstance(inner, diffrax.AbstractImplicitSolver) or field.mass is not None:
        jacobian = dense(ForwardJacobian())
    elif isinstance(inner, _EXPLICIT) or len(inputs[1]) > _MAX_UNKNOWN_SIZE:
        jacobian = None
    else:
        jacobian = None if is_opaque(flat, *inputs) else dense(ForwardJacobian())
    if jacobian is None:
        return DOP853(flat)
    is_whole = isinstance(inner, AbstractEK1) or not isinstance(
        inner, AbstractODEFilter
    )
    stages = 5
    if count > 1:
        # The polynomial must be better than the filter's in every derivative.
        stages = 7 if count <= 6 else 9
    return RadauReference(
        flat, Dense(closed(jacobian, *inputs)), mass, stages, is_whole
    )


def _is_matrix_free(solver: diffrax.AbstractSolver) -> bool:
    """Whether its user has avoided a dense Jacobian."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return False
    # Every variant of Newton's method has one.
    linear_solver = getattr(solver.root_finder, "linear_solver", None)
    iterative = lx.GMRES | lx.BiCGStab | lx.CG | lx.LSMR | lx.Normal
    is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return is_adaptive and isinstance(linear_solver, iterative)


def _filter_jacobian(
    solver: AbstractODEFilter, request: SolveRequest
) -> BlockDiagonal | None:
    equation = solver._bind_request(request).equation
    if equation.jacobian is None:
        return None
    order = equation.field.flattening.order
    return lambda t, y: equation.system_jacobian(t, y.reshape(order, -1))


def _describe_steps(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    end: Scalar,
    num_coefficients: int,
) -> Stepping:
    """`end` is the last saved time, in forward time."""
    controller, inner = request.stepsize_controller, innermost(solver)
    t0, direction = request.direction * request.t0, request.direction
    # After an event or a failure, only the saved times say how far the solve came.
    completed = solution.result == diffrax.RESULTS.successful
    end = jnp.where(completed, direction * request.t1, end)
    num_steps = jnp.maximum(solution.stats["num_accepted_steps"], 1)
    mean = (end - t0) / (num_steps.astype(t0.dtype) * num_sub_steps(inner))
    mean = jnp.where(end > t0, mean, 1)

    knots = [direction * x.astype(t0.dtype) for x in _knots(controller, inner)]
    ends = solution.stats.get(STEP_ENDS, jnp.stack([t0, t0]))
    span = end - t0 if request._span is None else request._span
    sampling = Sampling.of(ends, num_steps, end, _widest_gap(inner), span, knots)

    tolerances = Tolerances.of(controller, request.y0)
    if num_coefficients > 1:
        # The errors of a filter's derivatives must be found too.
        longest = jnp.minimum(sampling.longest, _MAX_STRETCH * mean)
        sampling = dataclasses.replace(sampling, longest=longest)
        tolerances = jax.tree.map(lambda x: _FILTER_SHARE * x, tolerances)
    return jax.lax.stop_gradient(Stepping(tolerances, mean, sampling))


def _knots(controller: Any, solver: diffrax.AbstractSolver) -> list[Array]:
    """The times at which the field may have a jump or a kink."""
    knots = [x for clip in clips_in(controller) for x in (clip.step_ts, clip.jump_ts)]
    # People put a grid's points where the field has kinks.
    knots += [x.ts for x in parts_of(controller, diffrax.StepTo)]
    knots += [solver.grid] if isinstance(solver, AbstractGridSolver) else []
    return [x for x in knots if x is not None]


def _widest_gap(solver: diffrax.AbstractSolver) -> float:
    """The largest share of a step in which the solver does not evaluate the field."""
    nodes = []
    if isinstance(solver, Radau):
        nodes = radau(solver.stages)[0]
    elif isinstance(solver, diffrax.AbstractRungeKutta):
        tableau: Any = solver.tableau
        is_split = isinstance(tableau, diffrax.MultiButcherTableau)
        nodes = (tableau.tableaus[0] if is_split else tableau).c
    gaps = np.diff(np.sort(np.clip([0, *nodes, 1], 0, 1)))
    return float(np.max(gaps)) / num_sub_steps(solver)


def _step_budget(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    stepping: Stepping,
) -> tuple[Int[Array, ""], int | None]:
    """As in `Problem`. A field that chatters would keep the reference going forever."""
    max_steps = request.options["max_steps"]
    per_step = max(_PATIENCE, num_sub_steps(innermost(solver)))
    knots = stepping.sampling.knots
    least = _LEAST_STEPS + (0 if knots is None else len(knots))
    if max_steps is None:
        return least + per_step * solution.stats["num_steps"], None
    # Diffrax counts in 32 bits, unless `jax_enable_x64` is set.
    bound = min(least + per_step * max_steps, 2**30)
    return jnp.asarray(bound), bound


def num_sub_steps(solver: diffrax.AbstractSolver) -> int:
    return solver._num_sub_steps() if isinstance(solver, AbstractGridSolver) else 1
