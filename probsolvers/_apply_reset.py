"""A reset between two solves.

If the exact solution meets the event a `delay` later than the solve, it moves by the
slope before the reset for that long. It then lags by the slope after the reset, which
only the next solve knows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._adapter.carrier import deviations, with_deviations
from ._adapter.flattening import Flattening, flatten_series
from ._adapter.slope import slope
from ._adapter.slots import Slots
from ._checks import check_callable, check_part
from ._dependence import Dependence, dependence
from ._events import crossing_of
from ._linalg import finite_part, matvec
from ._posterior.base import (
    AbstractPosterior,
    ProbabilisticSolution,
    SolveRequest,
    StateWithError,
    at_end,
)
from ._posterior.ensemble import EnsemblePosterior
from ._posterior.error import ErrorPosterior
from ._posterior.gaussian import GaussianPosterior
from ._posterior.uncertain import UncertainPosterior
from ._reference_choice import flat_field
from ._resets.function import flat_reset
from ._types import Scalar, UserFunction
from ._uncertain_solve import to_restart
from ._uncertainty.inputs import StateWithInputs

# Of the time, the flattened state, and the uncertain numbers in `args`.
_Flat = Callable[[Scalar, Array, Array], Array]


class StateAfterReset(eqx.Module):
    solver_state: PyTree
    # What its `deviations` have become, and how much later each met the event.
    rows: Float[Array, "k size"]
    delays: Float[Array, " k"]
    # Whether uncertain inputs have passed through a derivative that may not hold.
    is_linearised: bool = eqx.field(static=True)


@eqx.filter_jit
def apply_reset(
    fn: UserFunction,
    sol: ProbabilisticSolution,
    args: Any = None,
    event: diffrax.Event | None = None,
) -> tuple[PyTree, PyTree]:
    """Reset the state where `probsolve` ended, and carry its uncertainty across.

    **Arguments:**

    - `fn`: `fn(t, y, args)` gives the new state.
    - `sol`: from `probsolve`, with `SaveAt(t1=True, solver_state=True)`.
    - `args`: those of that solve, with any `Uncertain`s.
    - `event`: that of the solve. Only a `sol` that an earlier release stored needs it.

    **Returns:** the `y0` and the `solver_state` for the next `probsolve`, which must
    start at the time where this one ended. The uncertainty passes through the
    derivative of `fn`, or in an ensemble through `fn` itself. It counts that of an
    event's time, unless the condition is a boolean.

    That solve needs no `made_jump`. Within the spread of the event's time, its band is
    that of trajectories that have all met the event.
    """
    check_callable(fn)
    posterior = _end_of(sol)
    t, y = at_end(posterior.ts, (posterior.ts, posterior.mean))
    flattening, numerical = Flattening.of(y), _numerical(posterior)
    y, slots = flattening.ravel(y)[0], Slots(args, flattening.dtype)
    if slots.parts and numerical is posterior:
        raise ValueError("`args` holds an `Uncertain`, so the solve must have it too.")
    # The deviations of the inputs come first, and then the solver's `own`.
    inputs = StateWithInputs.of(sol.solver_state, slots, flattening)
    own, start = to_restart(inputs.solver_state, numerical), inputs.num_rows
    inputs = dataclasses.replace(inputs, solver_state=own)
    state = own if numerical is posterior else inputs

    def reset(t: Scalar, y: Array, numbers: Array) -> Array:
        return flat_reset(fn, flattening, t, y, slots.at(numbers))

    point, rows = (t, y, slots.mean), deviations(state, flattening)
    moves = jnp.pad(slots.factor.T, [(0, len(rows) - len(slots.mean)), (0, 0)])
    delays = jnp.zeros(len(rows), y.dtype)
    crossing = posterior._crossing
    if event is not None:
        _check_event(event, sol)
    if event is not None and crossing is None:
        rate = _slope_before(state, numerical, flattening)
        inputs = (rate, slots, slots.mean, dict(t0=sol.t0, t1=sol.t1))
        crossing = crossing_of(event, sol, posterior, *inputs)
    if crossing is not None:
        delays = matvec(rows, crossing.by_state)
        if slots.parts:
            delays = delays + matvec(moves, crossing.by_args)
        if isinstance(own, StateWithError):
            # The root finder's error is a part of the signed one.
            delays = delays.at[start].add(crossing.offset)
        rows = rows + delays[:, None] * crossing.slope[None]
    after, push = jax.linearize(reset, *point)
    rows = jax.vmap(push)(delays.astype(t.dtype), rows, moves)
    if isinstance(numerical, EnsemblePosterior):
        offsets, lags = _reset_members(reset, numerical, point)
        last = slice(-len(lags), None)
        rows, delays = rows.at[last].set(offsets), delays.at[last].set(lags)
    is_affine = dependence(lambda *xs: reset(t, *xs), *point[1:]) <= Dependence.AFFINE
    linearises = numerical is not posterior and (crossing is not None or not is_affine)
    state = StateAfterReset(state, rows, delays, linearises)
    return flattening.unravel(after[None]), state


def is_linearised(state: PyTree) -> bool:
    return isinstance(state, StateAfterReset) and state.is_linearised


def after_reset(solver: diffrax.AbstractSolver, request: SolveRequest) -> SolveRequest:
    """With a `solver_state` from `apply_reset` completed."""
    state = request.solver_state
    if not isinstance(state, StateAfterReset):
        return request
    field = flat_field(solver, request)
    rate = slope(field, request.t0, field.flattening.ravel(request.y0)[0])
    rows = state.rows - state.delays[:, None] * finite_part(rate)[None]
    state = with_deviations(state.solver_state, rows, field.flattening)
    return dataclasses.replace(request, solver_state=state).restarting()


def _end_of(sol: Any) -> Any:
    """The posterior that holds the end of the solve."""
    if not isinstance(sol, ProbabilisticSolution):
        raise TypeError(
            "`sol` must come from `probsolve`. After `diffeqsolve` there is no "
            "uncertainty to carry, so call `fn` yourself."
        )
    if sol._with_end is None or sol.solver_state is None:
        raise ValueError(
            "`sol` must hold its end and its state. Solve with "
            "`saveat=diffrax.SaveAt(t1=True, solver_state=True)`, and any `ts`."
        )
    every = jax.tree.leaves(
        sol.posterior, is_leaf=lambda x: isinstance(x, AbstractPosterior)
    )
    posterior = every[sol._with_end]
    if posterior.ts.ndim != 1:
        raise ValueError("`sol` is a batch. Call `apply_reset` inside `jax.vmap`.")
    own = _numerical(posterior)
    if not isinstance(own, ErrorPosterior | GaussianPosterior | EnsemblePosterior):
        raise TypeError(
            f"`apply_reset` cannot reach the uncertainty of a `{type(own).__name__}`."
        )
    return posterior


def _numerical(posterior: AbstractPosterior) -> AbstractPosterior:
    is_sum = isinstance(posterior, UncertainPosterior)
    return posterior.numerical if is_sum else posterior


def _check_event(event: diffrax.Event, sol: ProbabilisticSolution) -> None:
    check_part("event", event, diffrax.Event, "diffrax.Event(cond_fn, root_finder)")
    treedef = jax.tree.structure(event.cond_fn, is_leaf=callable)
    if jax.tree.structure(sol.event_mask) != treedef:
        raise ValueError("`event` must be the one that `sol` was solved with.")


def _slope_before(
    state: Any, numerical: AbstractPosterior, flattening: Flattening
) -> Float[Array, " size"]:
    if isinstance(state, StateWithInputs | StateWithError) and state.slope is not None:
        return state.slope
    if isinstance(numerical, GaussianPosterior):
        return flattening.ravel(at_end(numerical.ts, numerical.derivative(1).mean))[0]
    # The members of an ensemble have their own times.
    return jnp.zeros(flattening.size, flattening.dtype)


def _reset_members(
    reset: _Flat, ensemble: EnsemblePosterior, point: tuple[Scalar, Array, Array]
) -> tuple[Float[Array, "members size"], Float[Array, " members"]]:
    """How far each is from the reset of their mean, and how much later it ended."""
    t, y, numbers = point
    times = ensemble.sample_ts
    ts, ys = jax.vmap(at_end)(times, (times, ensemble._values))
    mean = at_end(ensemble.ts, flatten_series(ensemble.mean, y.dtype))
    after = jax.vmap(reset, (0, 0, None))(ts, ys, numbers)
    return after - reset(t, mean, numbers)[None], (ts - t).astype(y.dtype)
