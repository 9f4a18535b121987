"""Keeps the guess of a DAE's algebraic variables from the user.

Diffrax reads `y0` before a solver can correct it. So `probsolve` corrects it first. In
`diffeqsolve`, a solver can only fail if the guess would decide the outcome.
"""

import functools as ft
from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._implicit.checked import checked
from .._implicit.jacobian import AbstractJacobian, ForwardJacobian, value_and_jacobian
from .._implicit.mass import Tangent
from .._implicit.newton import Tolerance
from .._tracing import pack, without_gradient
from .._types import Flag, RealLike, Scalar
from .caller import Call, parts_of
from .field import Field, holds
from .results import HIGH_INDEX, result_of_start
from .slope import whole_field
from .terms import MassMatrixTerm

T = TypeVar("T")

_CURE = (
    "Use `probsolve`, which solves for them first, or start from values that satisfy "
    "the algebraic equations."
)
_MISLEADS_EVENT = (
    "The algebraic variables in `y0` are only a guess, but `diffeqsolve` evaluates "
    f"`event` there, and would stop at the wrong time. {_CURE}"
)
_EMPTY_SPAN = (
    "The algebraic variables in `y0` are only a guess, but with `t0 == t1`, "
    f"`diffeqsolve` would return it as the solution. {_CURE}"
)


def consistent_start(
    solver: diffrax.AbstractSolver, terms: PyTree, t0: Scalar, y0: PyTree, args: Any
) -> tuple[PyTree, diffrax.RESULTS]:
    """`y0` with its algebraic variables solved for, and whether they were found."""
    field = whole_field(solver, terms, t0, y0, args)
    tangent, y = _tangent(solver, field, t0), field.flattening.flatten(y0)[0]
    start = field.split_mass().make_consistent(tangent, y)
    return field.flattening.unflatten(start.y[None]), result_of_start(start)


def with_checked_start(
    state: T,
    where: Callable[[T], Array],
    mark: float,
    solver: diffrax.AbstractSolver,
    inputs: tuple[PyTree, RealLike, RealLike, PyTree, Any],
) -> T:
    """For an `init` with these `inputs`. With `throw`, it raises with the reason.

    Without it, the leaf `where(state)` becomes `mark`, for the first step to fail on.
    """
    terms, t0, t1, y0, args = inputs
    call = Call.starting_at(t0) if holds(terms, MassMatrixTerm) else None
    if call is None or (call.event is None and not call.throw):
        return state

    def examine() -> tuple[Flag, Flag, Flag]:
        field = whole_field(solver, terms, call.t0, y0, args)
        tangent, y = _tangent(solver, field, call.t0), field.flattening.flatten(y0)[0]
        has_high_index, gap = field.split_mass().examine(tangent, y)
        is_consistent = jnp.all(gap <= _allowed_gap(call, y))
        misleads = _misleads_event(call, field, tangent, t1, y)
        is_empty = call.t0 == call.t1
        return has_high_index, misleads & ~is_consistent, is_empty & ~is_consistent

    faults = jnp.stack(without_gradient(examine))
    leaf = jnp.where(faults[1], mark, where(state))
    if call.throw:
        messages = [HIGH_INDEX, _MISLEADS_EVENT, _EMPTY_SPAN]
        leaf = eqx.branched_error_if(leaf, faults, jnp.argmax(faults), messages)
    return eqx.tree_at(where, state, leaf)


def _tangent(solver: diffrax.AbstractSolver, field: Field, t: Scalar) -> Tangent:
    jacobian, *_ = [*parts_of(solver, AbstractJacobian), ForwardJacobian()]
    return ft.partial(value_and_jacobian, checked(jacobian), field, t)


def _allowed_gap(call: Call, y: Float[Array, " d"]) -> Float[Array, " d"]:
    """`y0` may be the end of an earlier solve with the same controller."""
    allowed = Tolerance.of(None, None, y.dtype).rtol * jnp.abs(y)
    kind = diffrax.AbstractAdaptiveStepSizeController
    for controller in parts_of(call.stepsize_controller, kind):
        rtol, atol = (
            jnp.max(pack(jax.tree.map(jnp.asarray, x), y.dtype))
            for x in (controller.rtol, controller.atol)
        )
        allowed = jnp.maximum(allowed, atol + rtol * jnp.abs(y))
    return allowed


def _misleads_event(
    call: Call, field: Field, tangent: Tangent, t1: RealLike, guess: Float[Array, " d"]
) -> Flag:
    """Whether the guess would set off an event, or hide one in the step to `t1`."""
    if call.event is None:
        return jnp.asarray(False)
    mass, t0, dt = field.split_mass(), call.t0, jnp.asarray(t1) - call.t0
    start = mass.make_consistent(tangent, guess)
    slope = mass.slope(field, t0, start.y[None], tangent(start.y)[1], dt)
    states = (guess, start.y, start.y + dt.astype(guess.dtype) * slope)
    states = [field.flattening.unflatten(y[None]) for y in states]

    def misleads(condition: Callable[..., Any], direction: bool | None) -> Flag:
        guessed, actual, later = (
            jnp.asarray(condition(t, y, field.args, **call.event_keywords))
            for t, y in zip((t0, t0, t1), states, strict=True)
        )
        if guessed.dtype == bool:
            return guessed & ~(actual & start.found)
        crosses = ft.partial(_crosses, direction)
        is_hidden = crosses(actual, later) & ~crosses(guessed, later)
        return crosses(guessed, actual) | is_hidden

    conditions, directions = call.event.cond_fn, call.event.direction
    each = jax.tree.map(misleads, conditions, directions, is_leaf=callable)
    return jnp.any(jnp.stack(jax.tree.leaves(each)))


def _crosses(direction: bool | None, before: Scalar, after: Scalar) -> Flag:
    """As Diffrax decides it."""
    if direction is None:
        return jnp.sign(before) != jnp.sign(after)
    return (before <= 0) & (after > 0) if direction else (before > 0) & (after <= 0)
