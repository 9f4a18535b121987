"""What a user's solver and controller tell us about the reference solve to make."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Int

from ._adapter.field import Field, holds, is_term, ode_order
from ._adapter.solver import innermost
from ._chunked.solvers import ChunkedEuler, ChunkedImplicitEuler
from ._filter_solvers.base import AbstractGaussianSolver, AbstractODEFilter
from ._filter_solvers.iterated import ParaIEKS
from ._grid import AbstractGridSolver
from ._implicit.jacobian import ForwardJacobian, value_and_jacobian
from ._implicit.mass import Mass
from ._posterior.base import SolveRequest
from ._tracing import closed, is_opaque
from ._types import Scalar
from ._uncertainty.dop853 import DOP853
from ._uncertainty.method import AbstractMethod, BlockDiagonal
from ._uncertainty.radau import Radau
from ._uncertainty.refined import Refined
from ._uncertainty.search import Stepping

_EXPLICIT = (
    diffrax.AbstractERK,
    diffrax.Euler,
    diffrax.LeapfrogMidpoint,
    diffrax.ReversibleHeun,
    diffrax.SemiImplicitEuler,
    ChunkedEuler,
)
# A solver of unknown kind gets the implicit reference while its Jacobian is this small.
_MAX_UNKNOWN_SIZE = 256
# On fixed steps, the reference's are at most this many times as long. Its stages then
# lie about as close together as the solve's steps.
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
    for part in jax.tree.leaves(terms, is_leaf=is_term):
        ode_order(part)  # It refuses all but ODEs.
    if not is_term(terms):
        # Only the solver knows which part of the state each of its terms acts on.
        summed = jax.tree.map(_as_one_term, terms, is_leaf=is_term)
        terms = diffrax.ODETerm(lambda t, y, args: solver.func(summed, t, y, args))
    return Field(
        terms, request.t0, request.y0, request.args, first_order=True, takes_mass=True
    )


def _as_one_term(term: diffrax.AbstractTerm) -> diffrax.ODETerm:
    return diffrax.ODETerm(
        lambda t, y, args: term.vf_prod(t, y, args, term.contr(0 * t, 0 * t + 1))
    )


def method_for(
    solver: diffrax.AbstractSolver, request: SolveRequest, field: Field
) -> AbstractMethod:
    """Implicit where the solver is, and with no more of the Jacobian than it uses."""
    inputs = (request.t0, field.flattening.ravel(request.y0)[0])
    flat = closed(lambda t, y: field(t, y[None]), *inputs)
    inner = innermost(solver)
    if isinstance(inner, ParaIEKS):
        inner = inner._filter()

    def dense(kind: Any) -> BlockDiagonal:
        return lambda t, y: value_and_jacobian(kind, field, t, y)[1][None]

    if _is_matrix_free(inner):
        return Refined.of(inner, request.terms, field, *inputs)
    if isinstance(inner, AbstractODEFilter):
        jacobian = _filter_jacobian(inner, request)
    elif isinstance(inner, ChunkedImplicitEuler):
        jacobian = dense(inner.jacobian)
    elif isinstance(inner, diffrax.AbstractImplicitSolver) or field.mass is not None:
        jacobian = dense(ForwardJacobian())
    elif isinstance(inner, _EXPLICIT) or len(inputs[1]) > _MAX_UNKNOWN_SIZE:
        jacobian = None
    else:
        jacobian = None if is_opaque(flat, *inputs) else dense(ForwardJacobian())
    if jacobian is None:
        return DOP853(flat)
    mass = None if field.mass is None else Mass.of(field.mass)
    stages = 5
    if isinstance(inner, AbstractODEFilter):
        # The polynomial must be better than the filter's in every derivative.
        stages = 7 if inner.num_derivatives <= 5 else 9
    return Radau(flat, closed(jacobian, *inputs), mass, stages)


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
    equation = solver._bind(
        request.terms, request.t0, request.y0, request.args
    ).equation
    if equation.jacobian is None:
        return None
    order = equation.field.flattening.order
    return lambda t, y: equation.system_jacobian(t, y.reshape(order, -1))


def describe_steps(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    end: Scalar,
    dtype: np.dtype,
) -> Stepping:
    """`end` is the last saved time, in forward time. `dtype` is the state's."""
    controller: Any = request.stepsize_controller
    t0, inner = request.t0, innermost(solver)
    knots = []
    while isinstance(controller, diffrax.ClipStepSizeController):
        knots += [controller.step_ts, controller.jump_ts]
        controller = controller.controller
    count = jnp.maximum(solution.stats["num_accepted_steps"], 1).astype(t0.dtype)
    grid = controller.ts if isinstance(controller, diffrax.StepTo) else None
    count = count * _num_sub_steps(inner)
    if isinstance(inner, AbstractGridSolver):
        grid = grid if inner.grid is None else inner.grid
    # People put a grid's points where the field has kinks.
    knots = [x.astype(t0.dtype) for x in (*knots, grid) if x is not None]
    knots = [request.direction * x for x in knots]

    # After an event or a failure, only the saved times say how far the solve came.
    completed = solution.result == diffrax.RESULTS.successful
    span = jnp.where(completed, jnp.abs(request.t1 - t0), end - request.direction * t0)
    mean = jnp.where(span > 0, span / count, 1)
    tolerances, longest = None, mean if grid is None else jnp.inf
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        rtol, atol = (jnp.asarray(x, dtype) for x in (controller.rtol, controller.atol))
        tolerances = jnp.min(rtol), jnp.min(atol)
        is_pid = isinstance(controller, diffrax.PIDController)
        longest = controller.dtmax if is_pid else None
    if isinstance(inner, AbstractGaussianSolver):
        # The errors of its derivatives must be found too.
        longest = mean
        tolerances = jax.tree.map(lambda x: _FILTER_SHARE * x, tolerances)
    longest = _MAX_STRETCH * jnp.asarray(
        jnp.inf if longest is None else longest, t0.dtype
    )
    ends = [*knots, jnp.full(1, jnp.inf, t0.dtype)]
    knots = jnp.sort(jnp.concatenate(ends)) if knots else None
    return jax.lax.stop_gradient(Stepping(tolerances, mean, longest, knots))


def step_budget(
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    solution: diffrax.Solution,
    stepping: Stepping,
) -> tuple[Int[Array, ""], int | None]:
    """As in `Problem`. A field that chatters would keep the reference going forever."""
    max_steps = request.options["max_steps"]
    per_step = max(_PATIENCE, _num_sub_steps(innermost(solver)))
    least = _LEAST_STEPS + (0 if stepping.knots is None else len(stepping.knots))
    if max_steps is None:
        return least + per_step * solution.stats["num_steps"], None
    # Diffrax counts in 32 bits, unless `jax_enable_x64` is set.
    bound = min(least + per_step * max_steps, 2**30)
    return jnp.asarray(bound), bound


def _num_sub_steps(solver: diffrax.AbstractSolver) -> int:
    return solver._num_sub_steps() if isinstance(solver, AbstractGridSolver) else 1
