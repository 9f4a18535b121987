"""Checks the arguments that `probsolve` and `assimilate` share, and reads them."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ._adapter.field import holds, is_term
from ._adapter.guess import consistent_start
from ._adapter.results import RESULTS
from ._adapter.slots import means
from ._adapter.solver import is_itself, layers
from ._adapter.terms import MassMatrixTerm
from ._adapter.uncertain import holds_uncertain
from ._checks import check_part
from ._filter_solvers.base import AbstractGaussianSolver
from ._posterior.base import (
    AbstractPosterior,
    AbstractProbabilisticSolver,
    AbstractRandomisedSolver,
    SolveRequest,
    check_num_samples,
    is_subsaveat,
)
from ._resets.posterior import without_resets
from ._tracing import all_finite, select
from ._types import RealLike

SAVE_T1 = diffrax.SaveAt(t1=True)
CONSTANT_STEPS = diffrax.ConstantStepSize()
CHECKPOINTED = diffrax.RecursiveCheckpointAdjoint()
NO_METER = diffrax.NoProgressMeter()


def check_arguments(
    terms: PyTree,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint,
    num_samples: int | None,
) -> None:
    check_part("solver", solver, diffrax.AbstractSolver, "EK0()")
    has_resets = without_resets(solver) is not solver
    solver = without_resets(solver)
    has_posterior = is_itself(solver, AbstractProbabilisticSolver)
    ours = AbstractGaussianSolver | AbstractRandomisedSolver
    if has_resets and has_posterior and not isinstance(solver, ours):
        raise TypeError(
            "`WithResets` cannot reach the uncertainty in the state of a "
            f"`{type(solver).__name__}`. Use `diffeqsolve`, or another `solver`."
        )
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


def make_request(
    terms: PyTree,
    t0: RealLike,
    t1: RealLike,
    dt0: RealLike | None,
    y0: PyTree,
    args: Any,
    saveat: diffrax.SaveAt,
    **fields: Any,
) -> SolveRequest:
    """For the solve at the mean of any `Uncertain`."""
    if holds_uncertain((t0, t1, dt0)):
        raise TypeError("Only `y0` and `args` can hold an `Uncertain`, and no time.")
    # The lifted state is built before Diffrax promotes these, so do as it does.
    subs = jax.tree.leaves(saveat.subs, is_leaf=is_subsaveat)
    times = [x for x in (t0, t1, dt0, *(sub.ts for sub in subs)) if x is not None]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*times, float)
        y0 = jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x, dtype)), means(y0)
        )
    return SolveRequest(
        terms=terms,
        t0=jnp.asarray(t0, dtype),
        t1=jnp.asarray(t1, dtype),
        dt0=None if dt0 is None else jnp.asarray(dt0, dtype),
        y0=y0,
        args=means(args),
        saveat=saveat,
        _numbers=None if any(map(eqx.is_array, (t0, t1, dt0))) else (t0, t1, dt0),
        **fields,
    )


def with_consistent_start(
    solver: diffrax.AbstractSolver, request: SolveRequest
) -> tuple[SolveRequest, diffrax.RESULTS]:
    """With a DAE's algebraic variables solved for, and whether they were found."""
    # A solve that resumes with no jump starts from a solution, and not from a guess.
    made_jump = request.options["made_jump"]
    continues = request.solver_state is not None and made_jump is None
    if continues or not holds(request.terms, MassMatrixTerm):
        return request, RESULTS.successful
    inputs = (request.terms, request.t0, request.y0, request.args)
    y0, result = consistent_start(solver, *inputs)
    return dataclasses.replace(request, y0=y0), result


def saved_values(request: SolveRequest, posteriors: PyTree) -> PyTree:
    """The solution's `ys`: each posterior's mean, through its `SubSaveAt`'s `fn`."""

    def saved(sub: diffrax.SubSaveAt, posterior: AbstractPosterior) -> PyTree:
        return _apply_save_fn(sub.fn, posterior, request)

    return jax.tree.map(saved, request.saveat.subs, posteriors, is_leaf=is_subsaveat)


def _apply_save_fn(
    fn: Any, posterior: AbstractPosterior, request: SolveRequest
) -> PyTree:
    if fn is SAVE_T1.subs.fn:
        return posterior.mean

    def at(point: tuple[Any, PyTree]) -> PyTree:
        reached = all_finite(point)
        t, y = select(reached, point, (request.t0, request.y0))
        value = jax.tree.map(jnp.asarray, fn(t, y, request.args))
        return select(
            reached, value, jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), value)
        )

    return jax.lax.map(at, (posterior.ts, posterior.mean))
