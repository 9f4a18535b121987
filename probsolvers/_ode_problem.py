"""A solve with `Uncertain` inputs, kept to be solved again at other values of them."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ._adapter.flattening import Flattening
from ._adapter.slots import Slots
from ._adapter.uncertain import is_uncertain
from ._error_bars import solve_with_error_bars
from ._events import at_events
from ._frozen import Frozen
from ._linalg import identity, norm
from ._posterior.base import SolveRequest, at_end, is_last, is_subsaveat
from ._posterior.history import History
from ._posterior.joint import AbstractGaussianPosterior
from ._posterior.laplace import AbstractProblem, Model, Solved
from ._posterior.uncertain import UncertainPosterior
from ._request import NO_METER, make_request, with_consistent_start
from ._tracing import stop_gradient
from ._uncertain_solve import flow_of, to_restart
from ._uncertainty.inputs import Sources, StateWithInputs


class ODEProblem(AbstractProblem):
    """Its inputs are some rows of the flattened `y0`, and the numbers in `args`."""

    # Those of `probsolve`, by name. Users store them, so the names are a format.
    arguments: Frozen
    # The times of the solve at the inputs' mean, and the inputs' stds.
    ts: Float[Array, " times"]
    stds: Float[Array, " n"]
    rows: tuple[int, ...] = eqx.field(static=True)

    def solve(self, x: Float[Array, " n"], forward_mode: bool) -> Solved:
        given = self.arguments.value
        solver, request = given["solver"], self._request(x, forward_mode)
        flattening, numbers = Flattening.of(request.y0), x[len(self.rows) :]
        args = Slots(given["args"], flattening.dtype)
        request = dataclasses.replace(request, args=args.at(numbers))
        request, start = with_consistent_start(solver, request)
        solution, posteriors = solve_with_error_bars(solver, request)
        (posterior,) = at_events(solver, request, solution, posteriors, args, numbers)
        ts, crossing = posterior.ts, posterior._crossing
        mean = posterior._mean_rows().reshape(len(ts), -1)

        flow = flow_of(solver, request, solution, ts, mean, args, numbers)
        rows = _rows_of_point(self.rows, flattening, len(numbers))
        tangents, known, widths = flow.jacobian(rows, self.stds)
        known = known & posterior._has_band() & (start == diffrax.RESULTS.successful)
        if given["sub"].steps:
            ts = jnp.where(jnp.isfinite(self.ts), ts, jnp.inf)
            known = known & jnp.isfinite(ts)
        if crossing is not None:
            moves = identity(len(x), x.dtype)[len(self.rows) :]
            crossing, tangents = crossing.of_columns(tangents, moves)
            # An event that has moved past a saved time has taken another row.
            known = known & (is_last(ts) == is_last(self.ts))
        parts = (ts, mean, posterior._process(), tangents, known, crossing, widths)
        return Solved(*parts, shares_error=True)

    def _request(self, x: Float[Array, " n"], forward_mode: bool) -> SolveRequest:
        """With the `y0` for `x`."""
        given = dict(self.arguments.value)
        _, sub = given.pop("solver"), given.pop("sub")
        if sub.steps:
            # Other inputs would take other steps.
            last = at_end(self.ts, self.ts)
            sub = diffrax.SubSaveAt(ts=jnp.where(jnp.isfinite(self.ts), self.ts, last))
        given["options"] = given["options"] | dict(progress_meter=NO_METER)
        if forward_mode:
            given["options"]["adjoint"] = diffrax.ForwardMode()
        saveat = diffrax.SaveAt(subs=[sub])
        request = make_request(**given, saveat=saveat, _records_steps=True)

        flattening, rows = Flattening.of(request.y0), np.array(self.rows, int)
        y0 = flattening.ravel(request.y0).at[0, rows].set(x[: len(rows)])
        request = dataclasses.replace(request, y0=flattening.unravel(y0))
        return request if request.solver_state is None else request.restarting()


def with_problems(
    posteriors: PyTree,
    solver: diffrax.AbstractSolver,
    request: SolveRequest,
    y0: PyTree,
    args: Any,
    throw: bool,
    is_whole: bool,
) -> PyTree:
    """`request` has the means of `y0` and `args`.

    Unless it `is_whole`, its start depends on the inputs in a way that it cannot redo.
    """
    flattening = Flattening.of(request.y0)
    sources = Sources(y0, args, request.solver_state, flattening)
    rows = _uncertain_rows(y0, request.solver_state, flattening)
    every = _rows_of_point(rows, flattening, len(sources.args.mean))
    mean = jnp.concatenate([flattening.ravel(request.y0)[0], sources.args.mean])[every]
    factor = sources.factor[every]
    times = request._numbers or (request.t0, request.t1, request.dt0)
    options = {k: x for k, x in request.options.items() if k != "progress_meter"}
    # A gradient reaches the uncertain numbers through the model, and not the problem.
    held = jax.tree.map(
        lambda x: stop_gradient(x) if is_uncertain(x) else x,
        (y0, args),
        is_leaf=is_uncertain,
    )
    arguments = dict(
        zip(("t0", "t1", "dt0", "y0", "args"), (*times, *held), strict=True),
        terms=request.terms,
        solver=solver,
        stepsize_controller=request.stepsize_controller,
        event=request.event,
        options=options,
    )

    def with_problem(sub: diffrax.SubSaveAt, posterior: UncertainPosterior) -> Any:
        posterior = dataclasses.replace(posterior, _throw=throw)
        if not is_whole:
            return dataclasses.replace(posterior, _is_affine=False)
        is_gaussian = isinstance(posterior.numerical, AbstractGaussianPosterior)
        if posterior._is_affine or not is_gaussian:
            return posterior
        state = sources.carried.solver_state
        own = dict(
            sub=diffrax.SubSaveAt(t0=sub.t0, t1=sub.t1, ts=sub.ts, steps=sub.steps),
            solver_state=state and to_restart(state, posterior.numerical),
        )
        fixed = stop_gradient((posterior.ts, norm(factor)))
        problem = ODEProblem(Frozen.of(arguments | own), *fixed, rows)
        history = History.of(Model(problem, mean, factor), posterior._inputs)
        return dataclasses.replace(posterior, _history=history)

    subs = request.saveat.subs
    return jax.tree.map(with_problem, subs, posteriors, is_leaf=is_subsaveat)


def _uncertain_rows(
    y0: PyTree, state: PyTree, flattening: Flattening
) -> tuple[int, ...]:
    """All of them, if the solve resumes with a spread."""
    if isinstance(state, StateWithInputs):
        return tuple(range(flattening.size))
    marks = jax.tree.map(
        lambda x: jax.tree.map(lambda _: True, x.mean) if is_uncertain(x) else False,
        y0,
        is_leaf=is_uncertain,
    )
    is_marked = np.repeat(jax.tree.leaves(marks), flattening._sizes)
    return tuple(np.flatnonzero(is_marked).tolist())


def _rows_of_point(
    rows: tuple[int, ...], flattening: Flattening, num_args: int
) -> Int[np.ndarray, " n"]:
    """Those of the inputs in `Flow.point`."""
    return np.array([*rows, *(flattening.size + np.arange(num_args))], int)
