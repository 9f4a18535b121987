import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, Real

from ._adapter.flattening import Flattening
from ._adapter.results import RESULTS, ScaleCheck, conclude
from ._adapter.solver import innermost, is_itself
from ._checks import check_part
from ._data_filter.filter import DataFilter
from ._data_filter.passes import iterated
from ._error_bars import input_checks
from ._grid import AbstractGridSolver
from ._posterior.base import ProbabilisticSolution, SolveRequest, is_subsaveat
from ._posterior.data import Measured, total_log_density, traced_numbers
from ._posterior.mapped import with_args
from ._posterior.observable import Observable, Observe, observed, shapes_of
from ._request import (
    CHECKPOINTED,
    CONSTANT_STEPS,
    NO_METER,
    check_arguments,
    make_request,
    saved_values,
)
from ._resets.posterior import throwing
from ._tracing import take
from ._types import RealLike, Scalar
from ._uncertainty.inputs import Sources
from ._uncertainty.propagation import AbstractPropagation

_NOT_FINITE = (
    "The field, a reset or `observe` was not finite. With `Uncertain` inputs, their "
    "spread may have left its domain: give a smaller `std`, solve for the logarithm of "
    "a positive state, or use `probsolve` and `condition`."
)


class AssimilatedSolution(ProbabilisticSolution):
    """What `assimilate` returns. Its `posterior` is given all the data."""

    log_likelihood: Scalar
    """That of all the data. It is `-inf` if the solve failed before the last."""


def assimilate(
    terms: PyTree[diffrax.AbstractTerm],
    solver: diffrax.AbstractSolver,
    t0: RealLike,
    t1: RealLike,
    dt0: RealLike | None,
    y0: PyTree,
    args: Any = None,
    *,
    ts: Real[ArrayLike, " times"],
    data: PyTree,
    noise_std: PyTree,
    observe: Observe = None,
    saveat: diffrax.SaveAt | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController = CONSTANT_STEPS,
    adjoint: diffrax.AbstractAdjoint = CHECKPOINTED,
    max_steps: int | None = 4096,
    throw: bool = True,
    progress_meter: diffrax.AbstractProgressMeter = NO_METER,
    propagation: AbstractPropagation | None = None,
) -> AssimilatedSolution:
    """Solve an ODE along a trajectory that follows noisy data.

    Choose it over `posterior.condition` for a chaotic ODE, or for an oscillation that
    is out of step with the data at the inputs' mean. Time and memory are linear in the
    number of times, and the cost of each is cubic in the state's size.

    **Arguments:** those of `probsolve`, without events and resuming, and:

    - `solver`: a filter or a deterministic solver, which may be in `WithResets`.
    - `y0`, `args`: the data move whatever is `Uncertain` in them.
    - `ts`: the times of the data, sorted from `t0` towards `t1`. A step ends at each.
    - `data`, `noise_std`, `observe`: as for `posterior.log_likelihood`, with one row
        for each of `ts`.
    - `saveat`: by default `SaveAt(ts=ts)`. It may have `t0`, `t1`, `ts`, `fn` and
        `subs`. Times after the data are a forecast.
    - `max_steps`: for each stretch between two of all these times.
    - `propagation`: for each stretch. The default is `CubaturePropagation`, with 4
        points for each component of the state and each uncertain number in `args`.
        `LinearPropagation()` loses track more easily.

    **Returns:** the smoothed `posterior`, its mean `ys`, and `log_likelihood`.

    Fixed steps are equal, and at most `dt0`, between two of those times. One datum
    narrows a band to no less than 32 roundings of its width.

    With `Uncertain` inputs it repeats its pass up to their mode, where the result
    equals that of `condition`. If it reaches none that follows the data, the first pass
    stands, whose band widens where it loses track of them.

    The likelihood follows Wu and Lysy, *Data-adaptive probabilistic likelihood
    approximation for ordinary differential equations* (DALTON).
    """
    times = jnp.asarray(ts)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(f"`ts` must be a vector of times, got shape {times.shape}.")
    _check_solver(terms, solver, adjoint)
    if propagation is not None:
        check_part(
            "propagation", propagation, AbstractPropagation, "LinearPropagation()"
        )
    saves_ts, saveat = saveat is None, saveat or diffrax.SaveAt(ts=times)
    _check_saveat(saveat)
    options = dict(adjoint=adjoint, max_steps=max_steps, progress_meter=progress_meter)
    return _assimilate(
        throwing(solver) if throw else solver,
        (terms, t0, t1, dt0, y0, args, saveat),
        dict(stepsize_controller=stepsize_controller, options=options),
        (times, data, traced_numbers(noise_std), observe),
        propagation,
        saves_ts,
        throw,
    )


@eqx.filter_jit
def _assimilate(
    solver: diffrax.AbstractSolver,
    problem: tuple,
    keywords: dict[str, Any],
    given: tuple,
    propagation: AbstractPropagation | None,
    saves_ts: bool,
    throw: bool,
) -> AssimilatedSolution:
    (*_, y0, args, saveat), (ts, data, noise_std, observe) = problem, given
    request = make_request(*problem, event=None, solver_state=None, **keywords)
    flattening = Flattening.of(request.y0)
    sources = Sources(y0, args, None, flattening)

    ts = _checked("`ts`", ts, request)
    subs, treedef = jax.tree.flatten(saveat.subs, is_leaf=is_subsaveat)
    saved = [] if saves_ts else [_saved_times(sub, request) for sub in subs]
    times = jnp.concatenate([ts, *saved])
    fn = observed(observe)
    like = shapes_of(fn, ts, flattening, None)
    measured = Measured.of(data, noise_std, like, flattening.dtype)
    rows = jax.tree.map(
        lambda x: jnp.pad(x, [(0, len(times) - len(ts)), (0, 0)]), measured
    )
    observable = fn and Observable.of([fn], request.t0, flattening, None, None)
    filter = DataFilter(solver, request, sources, propagation, observable)
    if saves_ts:
        progress, filtered = iterated(filter, times, rows)
        posteriors = [filter.smooth(filtered, ts, None)]
    else:
        order = jnp.argsort(request.direction * times)
        times, rows = take((times, rows), order)
        progress, filtered = iterated(filter, times, rows)
        places = jnp.split(jnp.argsort(order), np.cumsum([len(ts), *map(len, saved)]))
        pairs = zip(saved, places[1:-1], strict=True)
        posteriors = [filter.smooth(filtered, *pair) for pair in pairs]

    posteriors = [dataclasses.replace(x, _throw=throw) for x in posteriors]
    updates, posterior = (
        filtered.updates,
        with_args(treedef.unflatten(posteriors), args),
    )
    lost = jnp.any(rows.given & ~filtered.reached[:, None])
    total = total_log_density(updates.log_peak, updates.whitened)
    solution = AssimilatedSolution(
        t0=request.t0,
        t1=request.t1,
        ts=treedef.unflatten([x.ts for x in posteriors]),
        ys=saved_values(request, posterior),
        interpolation=None,
        stats=dict(max_steps=request.options["max_steps"]) | progress.stats,
        result=progress.result,
        solver_state=None,
        controller_state=None,
        made_jump=None,
        event_mask=None,
        posterior=posterior,
        log_likelihood=jnp.where(lost, -jnp.inf, total),
    )
    checks = [*input_checks(solver, request.y0), *sources.checks()]
    checks.append(ScaleCheck(progress.result == RESULTS.nonfinite, _NOT_FINITE))
    return conclude(solution, checks, throw)


def _saved_times(sub: diffrax.SubSaveAt, request: SolveRequest) -> Float[Array, " k"]:
    parts = [request.t0[None]] * sub.t0
    parts += [] if sub.ts is None else [_checked("`saveat.ts`", sub.ts, request)]
    return jnp.concatenate(parts + [request.t1[None]] * sub.t1)


def _checked(name: str, ts: Array, request: SolveRequest) -> Float[Array, " times"]:
    ts = ts.astype(request.t0.dtype)
    every = jnp.concatenate([request.t0[None], ts, request.t1[None]])
    return eqx.error_if(
        ts,
        ~(request.direction * jnp.diff(every) >= 0),
        f"{name} must lie between `t0` and `t1`, sorted from the one to the other.",
    )


def _check_solver(terms: PyTree, solver: Any, adjoint: diffrax.AbstractAdjoint) -> None:
    check_arguments(terms, solver, adjoint, None)
    inner: Any = innermost(solver)
    if is_itself(inner, AbstractGridSolver) and inner.grid is not None:
        raise ValueError(
            "`assimilate` ends a step at each datum, so `solver` must have no `grid`. "
            "Pass `stepsize_controller=diffrax.StepTo(grid)`."
        )


def _check_saveat(saveat: diffrax.SaveAt) -> None:
    check_part("saveat", saveat, diffrax.SaveAt, "diffrax.SaveAt(ts=ts)")
    subs = jax.tree.leaves(saveat.subs, is_leaf=is_subsaveat)
    states = (saveat.solver_state, saveat.controller_state, saveat.made_jump)
    if saveat.dense or any(states) or any(sub.steps for sub in subs):
        raise ValueError(
            "`assimilate` is many solves, so `saveat` cannot ask for their steps, "
            "dense output or states. Use `SaveAt(ts=...)`."
        )
