import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree, Real

from ._adapter.flattening import Flattening
from ._adapter.recording import STEP_ENDS
from ._adapter.results import RESULTS, conclude
from ._adapter.slots import Slots
from ._adapter.uncertain import holds_uncertain
from ._apply_reset import after_reset, is_linearised
from ._checks import check_part
from ._error_bars import input_checks, match_smoothed_error, solve_with_error_bars
from ._events import at_events
from ._filter.interpolation import FilterInterpolation
from ._ode_problem import with_problems
from ._posterior.base import (
    ProbabilisticSolution,
    is_subsaveat,
)
from ._posterior.gaussian import GaussianPosterior
from ._posterior.mapped import with_args
from ._request import (
    CHECKPOINTED,
    CONSTANT_STEPS,
    NO_METER,
    SAVE_T1,
    check_arguments,
    make_request,
    saved_values,
    with_consistent_start,
)
from ._resets.posterior import throwing
from ._scan import Schedule
from ._smoother.dense import check_records, smooth_dense_output
from ._smoother.iterated.interpolation import WindowInterpolation, as_filter_steps
from ._types import BoolLike, RealLike
from ._uncertain_solve import solve_with_inputs
from ._uncertainty.dense import DenseOutput
from ._uncertainty.inputs import StateWithInputs
from ._uncertainty.propagation import AbstractPropagation, CheckedPropagation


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
    saveat: diffrax.SaveAt = SAVE_T1,
    stepsize_controller: diffrax.AbstractStepSizeController = CONSTANT_STEPS,
    adjoint: diffrax.AbstractAdjoint = CHECKPOINTED,
    event: diffrax.Event | None = None,
    max_steps: int | None = 4096,
    throw: bool = True,
    progress_meter: diffrax.AbstractProgressMeter = NO_METER,
    solver_state: PyTree | None = None,
    controller_state: PyTree | None = None,
    made_jump: BoolLike | None = None,
    num_samples: int | None = None,
    propagation: AbstractPropagation | None = None,
) -> ProbabilisticSolution:
    """Solve an ODE, and say how uncertain the numerical solution is.

    It takes the arguments of `diffrax.diffeqsolve`, and the same steps. Memory grows
    with the number of saved times, not with the number of steps.

    With a deterministic solver, such as `diffrax.Tsit5()`, `ys` is what `diffeqsolve`
    returns. A second solve of higher order estimates its error, `posterior.error`. A
    filter gives its smoothed posterior.

    A randomised solver solves an ensemble of `num_samples` trajectories, by default 64.
    Then `result` is the first failure among them. Other solvers refuse `num_samples`.

    `y0` and `args` may be or hold an `Uncertain`. The posterior then counts those
    inputs too, by `propagation`. By default its mean is the solution at their mean, and
    its std the rms distance from that. It comes from `LinearPropagation` where solves
    at other inputs confirm that to 10%, and else from those solves. It is `inf` where
    one of them fails.

    **Returns:** the fields of a `diffrax.Solution`, and `posterior`, the distribution
    of the state at the saved times given the whole solve. `ys` is its mean, passed
    through `SaveAt(fn=...)`.

    **Details:**

    - With `SaveAt(subs=...)`, `posterior` is a pytree like `subs`. With
        `SaveAt(dense=True)` alone, it is `None`.
    - With a filter, events and `sol.evaluate` use the mean given the steps so far.
    - An ensemble's keys are `jax.random.split(key, num_samples)`, and its `stats` those
        of the member with the most steps. It resumes from `sol.ys` and
        `sol.solver_state`, with its spread and with fresh noise.
    - An event is found at the inputs' mean. The band there is that of the state at the
        true event, unless the condition is a boolean or a filter has another
        `calibration` than the default.
    - A posterior that is returned from `jax.vmap` needs another:
        `jax.vmap(lambda p: p.std)(posteriors)`.

    The smoothing is from Krämer, *Adaptive probabilistic ODE solvers without adaptive
    memory requirements*.
    """
    check_arguments(terms, solver, adjoint, num_samples)
    propagation = CheckedPropagation() if propagation is None else propagation
    check_part("propagation", propagation, AbstractPropagation, "LinearPropagation()")
    request = make_request(
        *(terms, t0, t1, dt0, y0, args, saveat),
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
    )
    given, solver = solver, throwing(solver) if throw else solver
    request, start = with_consistent_start(solver, after_reset(solver, request))
    if holds_uncertain((y0, args)) or isinstance(request.solver_state, StateWithInputs):
        solved = solve_with_inputs(solver, request, y0, args, propagation)
        solution, posterior, checks = solved
        is_whole = not is_linearised(solver_state)
        posterior = with_problems(posterior, given, request, y0, args, throw, is_whole)
    else:
        (solution, posterior), checks = solve_with_error_bars(solver, request), []
    slots = Slots(args, Flattening.of(request.y0).dtype)
    posterior = at_events(solver, request, solution, posterior, slots, slots.mean)
    posterior = with_args(posterior, args)

    subs = jax.tree.leaves(saveat.subs, is_leaf=is_subsaveat)
    solution = dataclasses.replace(
        ProbabilisticSolution.of(solution, posterior),
        ys=saved_values(request, posterior),
        result=RESULTS.where(start == RESULTS.successful, solution.result, start),
        stats={name: x for name, x in solution.stats.items() if name != STEP_ENDS},
        _with_end=next((i for i, sub in enumerate(subs) if sub.t1), None),
    )
    return conclude(solution, [*input_checks(solver, request.y0), *checks], throw)


def smooth(
    sol: diffrax.Solution, ts: Real[ArrayLike, " times"], *, parallel: bool = False
) -> GaussianPosterior:
    """The posterior at any times, from a filter's solve with `SaveAt(dense=True)`.

    Choose it to pick the times after the solve. It is the posterior that `probsolve`
    gives at those times, to the accuracy of the error's estimate. Its memory grows with
    `max_steps`.

    **Arguments:**

    - `sol`: the solution, from `probsolve`. `diffrax.diffeqsolve` estimates no error,
        so it serves only with a `calibration` other than `ErrorMatchedScale`.
    - `ts`: times between `t0` and `t1`, in the direction of the solve.
    - `parallel`: merge the steps by a scan of logarithmic span. That is for
        accelerators: on a CPU it is slower.

    After an event it covers the whole of the last step, as `sol.evaluate` does. If the
    solve took no step, the derivatives of its posterior are NaN.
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
            "filter, such as `EK0()` or `EK1()`. A randomised solver needs "
            "`probsolve`, as does `WithResets`."
        )
    if isinstance(dense, DenseOutput) and dense.has_uncertain_inputs:
        raise ValueError(
            "`sol` has `Uncertain` inputs, whose spread `smooth` cannot count. Pass "
            "the times to `probsolve`, in `saveat=diffrax.SaveAt(ts=ts)`."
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
    reference = dense.reference if isinstance(dense, DenseOutput) else None
    if dense.interpolation_cls is WindowInterpolation:
        dense = as_filter_steps(dense)
    if reference is None and dense.infos["record"].calibration.matches_error:
        raise ValueError(
            "`sol` holds no estimate of its error, and `smooth` has no field to make "
            "one. Solve with `probsolve(..., saveat=SaveAt(dense=True))`. Or take the "
            "filter's own std, which can be far from the error: give the solver "
            "`calibration=DynamicScale()`, or with `ParaIEKS` `MLEScale()`. For a "
            "stored `sol`, do that in the `like` of `load`."
        )
    times = check_records(dense, times)
    posterior = smooth_dense_output(dense, times, Schedule(parallel))
    if reference is None:
        return posterior
    return match_smoothed_error(posterior, reference)
