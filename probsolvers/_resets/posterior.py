"""The posterior of a probabilistic solver in `WithResets`.

The solver makes it as usual, while the wrapper goes around whatever it steps with.
"""

import copy
import dataclasses
import functools as ft
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.held import slack
from .._adapter.solver import is_itself
from .._linalg import powers
from .._posterior.base import AbstractRandomisedSolver, SolveRequest, is_subsaveat
from .._posterior.gaussian import GaussianPosterior
from .._tracing import moving_with
from .solver import ResetState, WithResets
from .times import no_later_than


def without_resets(solver: Any) -> Any:
    return solver.solver if is_itself(solver, WithResets) else solver


def throwing(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """With resets that raise their own errors, although Diffrax does not throw."""
    if is_itself(solver, WithResets):
        solver = copy.copy(solver)
        object.__setattr__(solver, "_throws", True)
    return solver


def solve_with_posterior(
    solver: Any, request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    """That of an `AbstractProbabilisticSolver`, which may be in `WithResets`."""
    if not is_itself(solver, WithResets):
        return solver.solve_with_posterior(request)
    request = dataclasses.replace(request, _solve=ft.partial(_solve_wrapped, solver))
    if isinstance(solver.solver, AbstractRandomisedSolver):
        return solver.solver.solve_with_posterior(request)

    # A smoother knows only the state after the reset in the step that begins with it.
    # So a target there goes to the step before, by a few roundings.
    direction, start = request.direction, request.direction * request.t0
    resets = jnp.sort(direction * solver.ts.astype(start.dtype))
    resets = jnp.where(resets >= start - slack(start, start), resets, -jnp.inf)
    limits = jnp.maximum(resets - 1.25 * slack(resets, start), start)

    def earlier(sub: diffrax.SubSaveAt) -> diffrax.SubSaveAt:
        if sub.ts is None:
            return sub
        ts = direction * sub.ts.astype(start.dtype)
        ts = direction * no_later_than(
            limits, ts, resets, start, direction * request.t1
        )
        return dataclasses.replace(sub, ts=ts)

    def restored(own: Any, moved: Any, posterior: GaussianPosterior) -> Any:
        if own.ts is not None:
            ts = _restore(posterior.ts, moved.ts, own.ts.astype(start.dtype), direction)
            posterior = dataclasses.replace(posterior, ts=ts)
        is_reset = jnp.any(jnp.abs(resets - start) <= slack(start, start))
        at_start = jnp.abs(posterior.ts - request.t0) <= slack(start, start)
        return _starting_from(request.y0, is_reset & at_start, posterior)

    subs = request.saveat.subs
    moved = jax.tree.map(earlier, subs, is_leaf=is_subsaveat)
    solution, posteriors = solver.solver.solve_with_posterior(request.saving(moved))
    posteriors = jax.tree.map(restored, subs, moved, posteriors, is_leaf=is_subsaveat)
    ts = jax.tree.map(lambda _, x: x.ts, subs, posteriors, is_leaf=is_subsaveat)
    return dataclasses.replace(solution, ts=ts), posteriors


def _solve_wrapped(
    wrapper: WithResets, *, solver: diffrax.AbstractSolver, **options: Any
) -> diffrax.Solution:
    """`diffeqsolve` with resets, and with the state of `solver`. A smoother gets its
    own dense output too."""
    state = options.pop("solver_state")
    if state is not None:
        times = [options[name] for name in ("t0", "t1")]
        with jax.numpy_dtype_promotion("standard"):
            start = jnp.asarray(times[0], jnp.result_type(*times, float))
        state = ResetState.at(start, state)
    wrapper = eqx.tree_at(lambda x: x.solver, wrapper, solver)
    solution: Any = diffrax.diffeqsolve(solver=wrapper, solver_state=state, **options)
    state, dense = solution.solver_state, solution.interpolation
    if dense is not None and dense.infos["reset"] is None:
        starts = jnp.append(dense.infos["start"], jnp.inf)
        dense = dataclasses.replace(
            dense,
            ts=jnp.where(jnp.isfinite(starts), starts, dense.ts),
            infos=dense.infos["inner_info"],
            interpolation_cls=solver.interpolation_cls,
        )
    state = state and state.inner
    return dataclasses.replace(solution, solver_state=state, interpolation=dense)


def _restore(
    saved: Float[Array, " saved"],
    moved: Float[Array, " times"],
    asked: Float[Array, " times"],
    direction: Array,
) -> Float[Array, " saved"]:
    index = jnp.searchsorted(direction * moved, direction * saved)
    index = jnp.minimum(index, len(moved) - 1)
    is_moved = moved[index] == saved
    exact = jax.lax.stop_gradient(asked[index])
    return jnp.where(is_moved, moving_with(jnp.where(is_moved, saved, 0), exact), saved)


def _starting_from(
    y0: PyTree, where: Array, posterior: GaussianPosterior
) -> GaussianPosterior:
    """A reset at `t0` has no step before it."""
    rows = posterior._flattening.flatten(y0)[None]
    units = jax.vmap(lambda dt: powers(dt, rows.shape[1]))(posterior._dt)[..., None]
    lower, higher = jnp.split(posterior._coefficients, [rows.shape[1]], axis=1)
    lower = jnp.where(where[:, None, None], rows * units, lower)
    coefficients = jnp.concatenate([lower, higher], axis=1)
    return dataclasses.replace(posterior, _coefficients=coefficients)
