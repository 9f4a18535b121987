import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree, Real

from ._adapter.field import is_term
from ._adapter.results import conclude
from ._adapter.solver import is_itself, layers
from ._checks import check_part
from ._error_bars import matches_error, solve_with_error
from ._filter.interpolation import FilterInterpolation
from ._posterior.base import (
    AbstractPosterior,
    AbstractProbabilisticSolver,
    AbstractRandomisedSolver,
    ProbabilisticSolution,
    SolveRequest,
    check_num_samples,
    is_subsaveat,
)
from ._posterior.gaussian import GaussianPosterior
from ._scan import Schedule
from ._smoother.dense import check_records, smooth_dense_output
from ._smoother.iterated.interpolation import WindowInterpolation, as_filter_steps
from ._tracing import all_finite, select
from ._types import BoolLike, RealLike

_SAVE_T1 = diffrax.SaveAt(t1=True)
_CONSTANT_STEPS = diffrax.ConstantStepSize()
_CHECKPOINTED = diffrax.RecursiveCheckpointAdjoint()
_NO_METER = diffrax.NoProgressMeter()


@eqx.filter_jit
def probsolve(
    terms: PyTree[diffrax.AbstractTerm],
    solver: diffrax.AbstractSolver,
    t0: RealLike,
    t1: RealLike,
    dt0: RealLike | None,
    y0: PyTree,
    args: Any = None,
    *,
    saveat: diffrax.SaveAt = _SAVE_T1,
    stepsize_controller: diffrax.AbstractStepSizeController = _CONSTANT_STEPS,
    adjoint: diffrax.AbstractAdjoint = _CHECKPOINTED,
    event: diffrax.Event | None = None,
    max_steps: int | None = 4096,
    throw: bool = True,
    progress_meter: diffrax.AbstractProgressMeter = _NO_METER,
    solver_state: PyTree | None = None,
    controller_state: PyTree | None = None,
    made_jump: BoolLike | None = None,
    num_samples: int | None = None,
) -> ProbabilisticSolution:
    """Solve an ODE, and say how uncertain the numerical solution is.

    It takes the arguments of `diffrax.diffeqsolve`, and the same steps. Memory grows
    with the number of saved times, not with the number of steps.

    With a deterministic solver, such as `diffrax.Tsit5()`, `ys` is what `diffeqsolve`
    returns. A second solve of higher order estimates its error, `posterior.error`. A
    filter gives its smoothed posterior.

    A randomised solver solves an ensemble of `num_samples` trajectories, by default 64.
    Then `result` is the first failure among them. Other solvers refuse `num_samples`.

    **Returns:** the fields of a `diffrax.Solution`, and `posterior`, the distribution
    of the state at the saved times given the whole solve. `ys` is its mean, passed
    through `SaveAt(fn=...)`.

    The smoothing is from Krämer, *Adaptive probabilistic ODE solvers without adaptive
    memory requirements*.
    """
    check_part("solver", solver, diffrax.AbstractSolver, "EK0()")
    has_posterior = is_itself(solver, AbstractProbabilisticSolver)
    if not has_posterior and any(
        is_itself(x, AbstractProbabilisticSolver) for x in layers(solver)
    ):
        raise TypeError(
            "`solver` wraps one that has a posterior of its own, which the wrapper's "
            "steps would not fit. Pass the bare solver, such as `EK0()`."
        )
    if num_samples is not None:
        if not isinstance(solver, AbstractRandomisedSolver):
            raise ValueError(
                "`num_samples` is the size of a randomised solver's ensemble, and "
                f"`{type(solver).__name__}` has none. Leave it out, and draw samples "
                "with `sol.posterior.sample(key, shape)`."
            )
        check_num_samples(num_samples)
    if isinstance(adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint):
        raise ValueError(
            f"`adjoint={type(adjoint).__name__}()` differentiates the exact solution, "
            "which has no error bars. Use `RecursiveCheckpointAdjoint`, "
            "`DirectAdjoint` or `ForwardMode`, or `diffeqsolve` for the mean alone."
        )
    parts = jax.tree.leaves(terms, is_leaf=is_term)
    only_one = has_posterior and not isinstance(solver, AbstractRandomisedSolver)
    if not parts or not all(map(is_term, [terms] if only_one else parts)):
        raise TypeError(
            f"`terms` must be one term, as in `diffrax.ODETerm(fn)`, got {terms!r}."
        )

    # The lifted state is built before Diffrax promotes these, so do as it does.
    subs = jax.tree.leaves(saveat.subs, is_leaf=is_subsaveat)
    times = [x for x in (t0, t1, dt0, *(sub.ts for sub in subs)) if x is not None]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*times, float)
        y0 = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, dtype)), y0)
    request = SolveRequest(
        terms=terms,
        t0=jnp.asarray(t0, dtype),
        t1=jnp.asarray(t1, dtype),
        dt0=None if dt0 is None else jnp.asarray(dt0, dtype),
        y0=y0,
        args=args,
        saveat=saveat,
        stepsize_controller=stepsize_controller,
        event=event,
        solver_state=solver_state,
        options=dict(
            adjoint=adjoint,
            max_steps=max_steps,
            progress_meter=progress_meter,
            controller_state=controller_state,
            made_jump=made_jump,
        ),
        num_samples=num_samples,
        _numbers=None if any(map(eqx.is_array, (t0, t1, dt0))) else (t0, t1, dt0),
    )
    if has_posterior and not matches_error(solver):
        solution, posterior = solver.solve_with_posterior(request)  # pyright: ignore[reportAttributeAccessIssue]
    else:
        solution, posterior = solve_with_error(solver, request)

    def saved(sub: diffrax.SubSaveAt, posterior: AbstractPosterior) -> PyTree:
        return _apply_save_fn(sub.fn, posterior, request)

    ys = jax.tree.map(saved, saveat.subs, posterior, is_leaf=is_subsaveat)
    solution = ProbabilisticSolution.of(dataclasses.replace(solution, ys=ys), posterior)
    scale = solver.check_scale() if has_posterior else None  # pyright: ignore[reportAttributeAccessIssue]
    return conclude(solution, scale, throw)


def _apply_save_fn(
    fn: Any, posterior: AbstractPosterior, request: SolveRequest
) -> PyTree:
    if fn is _SAVE_T1.subs.fn:
        return posterior.mean

    def at(point: tuple[Any, PyTree]) -> PyTree:
        reached = all_finite(point)
        t, y = select(reached, point, (request.t0, request.y0))
        value = jax.tree.map(jnp.asarray, fn(t, y, request.args))
        return select(
            reached, value, jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), value)
        )

    return jax.lax.map(at, (posterior.ts, posterior.mean))


def smooth(
    sol: diffrax.Solution, ts: Real[ArrayLike, " times"], *, parallel: bool = False
) -> GaussianPosterior:
    """The posterior at any times, from a filter's solve with `SaveAt(dense=True)`.

    It equals that of `probsolve`. Choose it to pick the times after the solve. Its
    memory grows with `max_steps`.

    **Arguments:**

    - `sol`: the solution, from `diffrax.diffeqsolve` or `probsolve`.
    - `ts`: times between `t0` and `t1`, in the direction of the solve.
    - `parallel`: merge the steps by a scan of logarithmic span. That is for
        accelerators: on a CPU it is slower.
    """
    # Under `filter_jit` a list of numbers is static, so new times would compile anew.
    times = jnp.asarray(ts) if isinstance(ts, list | tuple) else ts
    return _smooth(sol, times, parallel)


@eqx.filter_jit
def _smooth(
    sol: diffrax.Solution, ts: Real[ArrayLike, " times"], parallel: bool
) -> GaussianPosterior:
    if not isinstance(sol, diffrax.Solution):
        raise TypeError(
            f"`sol` must be a `diffrax.Solution`, got {type(sol).__name__}."
        )
    dense = sol.interpolation
    if dense is None:
        raise ValueError(
            "`sol` has no dense output. Pass `saveat=diffrax.SaveAt(dense=True)` to "
            "`diffeqsolve`, or use `probsolve`."
        )
    is_stock = isinstance(dense, diffrax.DenseInterpolation)
    smoothable = (FilterInterpolation, WindowInterpolation)
    if not is_stock or dense.interpolation_cls not in smoothable:
        raise ValueError(
            "`sol` comes from a solver without a posterior to smooth. Solve with a "
            "filter, such as `EK0()` or `EK1()`. A randomised solver needs `probsolve`."
        )
    if dense.ts.ndim != 1:
        raise ValueError(
            "`sol` is a batch. Use `jax.vmap(lambda s: smooth(s, ts))(sol)`."
        )
    times = jnp.asarray(ts, dense.ts.dtype)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(f"`ts` must be a vector of times, got shape {times.shape}.")

    direction = jnp.asarray(dense.direction, times.dtype)
    forward = times * direction
    inside = (forward >= sol.t0 * direction) & (forward <= sol.t1 * direction)
    times = eqx.error_if(times, ~inside, "`ts` must lie between `t0` and `t1`.")
    times = eqx.error_if(
        times,
        forward[1:] < forward[:-1],
        "`ts` must be sorted, from `t0` towards `t1`.",
    )
    if dense.interpolation_cls is WindowInterpolation:
        dense = as_filter_steps(dense)
    if dense.infos["record"].calibration.matches_error:
        raise ValueError(
            "`smooth` cannot give the error bars of `ErrorMatchedScale`, which need "
            "the field. It is the default of `IteratedEK0`. Use `probsolve`, or "
            "another `calibration`."
        )
    return smooth_dense_output(dense, check_records(dense, times), Schedule(parallel))
