"""`probsolve` for a randomised solver: stock `diffeqsolve`, under `vmap` over keys."""

from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._adapter.carrier import AbstractCarrier
from .._adapter.flattening import Flattening
from .._adapter.results import RESULTS
from .._posterior.base import AbstractRandomisedSolver, SolveRequest, is_subsaveat
from .._posterior.ensemble import EnsemblePosterior, member_mean
from .._types import RealLike

T = TypeVar("T")

_DEFAULT_SIZE = 64


def map_members(
    fn: Callable[..., T],
    solver: AbstractRandomisedSolver,
    key: PRNGKeyArray,
    count: int,
    *batched: PyTree,
) -> T:
    """`fn(member, *rows)` for `count` copies of the solver, which split `key`."""

    def call(own: Array, *rows: PyTree) -> T:
        return fn(eqx.tree_at(lambda x: x.key, solver, own), *rows)

    keys = jax.random.key_data(jax.random.split(key, count))
    return eqx.filter_vmap(call)(keys, *batched)


class Members(AbstractCarrier):
    """A state of which each member has its own, along a leading axis."""

    states: PyTree
    # With the solver's state: how far each member ended from the mean. A solve that
    # resumes adds that to `y0`, and so keeps the spread.
    offsets: PyTree = None

    def deviations(self, flattening: Flattening) -> Float[Array, "members size"]:
        return jax.vmap(flattening.ravel)(self.offsets)[:, 0]

    def with_deviations(
        self, rows: Float[Array, "members size"], flattening: Flattening
    ) -> "Members":
        return Members(self.states, flattening.unravel(rows[:, None]))


class MeanInterpolation(diffrax.AbstractPath):
    """The mean of the members' dense outputs."""

    members: diffrax.DenseInterpolation
    t0: RealLike
    t1: RealLike

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            ends = (self.evaluate(t, left=left) for t in (t1, t0))
            return jax.tree.map(jnp.subtract, *ends)
        return self._mean(lambda member: member.evaluate(t0, left=left))

    def derivative(self, t: RealLike, left: bool = True) -> PyTree:
        return self._mean(lambda member: member.derivative(t, left=left))

    def _mean(self, fn: Callable[[diffrax.DenseInterpolation], PyTree]) -> PyTree:
        values = eqx.filter_vmap(fn)(self.members)
        return jax.tree.map(lambda x: jnp.mean(x, axis=0), values)


def solve_ensemble(
    solver: AbstractRandomisedSolver, key: PRNGKeyArray, request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    saveat, count = request.saveat, request.num_samples or _DEFAULT_SIZE
    subs, treedef = jax.tree.flatten(saveat.subs, is_leaf=is_subsaveat)
    if request.is_adaptive and any(sub.steps for sub in subs):
        raise ValueError(
            "With adaptive steps each member of an ensemble has its own times, so "
            "`SaveAt(steps=...)` has no mean. Use `SaveAt(ts=...)`, or `jax.vmap` over "
            "`diffeqsolve`."
        )
    members = _solve_members(solver, key, request, subs, count)
    *times, _ = members.ts
    *values, final = members.ys
    flattening = Flattening.of(request.y0)

    # In Diffrax's own result, an event overwrites the failure of its step.
    own = members.solver_state.result
    step_failed = own != RESULTS.successful
    results = jax.vmap(RESULTS.where)(step_failed, own, members.result)
    okay = jax.vmap(diffrax.is_okay)(results)
    posteriors = []
    for sub, ts, ys in zip(subs, times, values, strict=True):
        # At the end of a failed step, Diffrax saves the state from its start.
        stale = step_failed[:, None] & (ts == members.ts[-1])
        rows = jax.vmap(jax.vmap(flattening.ravel))(ys)[:, :, 0]
        # With a root finder, the event takes the place of the last step.
        saves_end = sub.t1 or (sub.steps == 1 and request.event is not None)
        posteriors.append(
            EnsemblePosterior.of(
                ts, rows, ~stale, jnp.all(okay) & saves_end, flattening
            )
        )

    # The first member that failed, or else the first that met an event.
    stopped = (results != RESULTS.successful).astype(jnp.int32)
    reporter = jnp.argmax(stopped + (~okay).astype(jnp.int32))
    slowest = jnp.argmax(members.stats["num_steps"])
    offsets = jax.tree.map(lambda y: y[:, 0] - member_mean(y), final)
    dense: Any = members.interpolation
    if dense is not None:
        dense = MeanInterpolation(dense, request.t0, request.t1)
    states = Members(members.solver_state, offsets), Members(members.controller_state)
    solution = diffrax.Solution(
        t0=request.t0,
        t1=request.t1,
        ts=jax.tree.unflatten(treedef, [posterior.ts for posterior in posteriors]),
        ys=None,
        interpolation=dense,
        stats=_member(members.stats, slowest),
        result=_member(results, reporter),
        solver_state=states[0] if saveat.solver_state else None,
        controller_state=states[1] if saveat.controller_state else None,
        made_jump=jax.tree.map(jnp.any, members.made_jump),
        event_mask=jax.tree.map(jnp.any, members.event_mask),
    )
    return solution, jax.tree.unflatten(treedef, posteriors)


def _solve_members(
    solver: AbstractRandomisedSolver,
    key: PRNGKeyArray,
    request: SolveRequest,
    subs: list[diffrax.SubSaveAt],
    count: int,
) -> Any:
    """A batch of solutions, which save `y` for each of `subs`, and then at the end."""
    plain = [diffrax.SubSaveAt(t0=x.t0, t1=x.t1, ts=x.ts, steps=x.steps) for x in subs]
    saveat = diffrax.SaveAt(
        subs=[*plain, diffrax.SubSaveAt(t1=True)],
        dense=request.saveat.dense,
        solver_state=True,
        controller_state=request.saveat.controller_state,
        made_jump=request.saveat.made_jump,
    )
    shared: dict[str, Any] = request.options | dict(solver_state=request.solver_state)
    resumed = {name: x for name, x in shared.items() if isinstance(x, Members)}
    for leaf in filter(eqx.is_array, jax.tree.leaves(resumed)):
        if len(leaf) != count:
            raise ValueError(
                f"`num_samples` must be {len(leaf)}, as in the solve that this one "
                f"resumes, got {count}."
            )

    def solve(
        member: AbstractRandomisedSolver, own: dict[str, Members]
    ) -> diffrax.Solution:
        y0 = request.y0
        if "solver_state" in own:
            y0 = jax.tree.map(jnp.add, y0, own["solver_state"].offsets)
        states = {name: x.states for name, x in own.items()}
        return request.diffeqsolve(member, y0=y0, saveat=saveat, **states)

    return map_members(solve, solver, key, count, resumed)


def _member(batch: T, index: Array) -> T:
    return jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, batch)
