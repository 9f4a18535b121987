"""The arguments of `diffeqsolve` that Diffrax keeps from a solver.

The first step looks the same under every controller, so `Call.current` finds the call
on Python's stack. That works in `solver.init`. A step may be traced again after the
call has returned, or come from a cache of `jit`. So `init` puts what the steps need
into the solver's state, as a `Mode` and as `Limits`.

Diffrax calls no `init` for a solve that resumes. There `resumable` takes its place.
"""

import dataclasses
import functools as ft
import inspect
from collections.abc import Callable
from types import UnionType
from typing import Any, Self, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._types import BoolLike, RealLike, Scalar
from .differentiated import ALL, NONE, Bits
from .flattening import Flattening

T = TypeVar("T")

_DIFFEQSOLVE = inspect.unwrap(diffrax.diffeqsolve).__code__
# What `max_steps=None` counts as.
_MANY_STEPS = 2**20


@dataclasses.dataclass(frozen=True)
class Call:
    """Local variables of `diffeqsolve`. Its times increase, also in the controller.

    Its arrays belong to that trace, so a function under `jit` must not read them.
    """

    terms: PyTree
    solver: diffrax.AbstractSolver
    t0: Scalar
    t1: Scalar
    dt0: Scalar | None
    saveat: diffrax.SaveAt
    stepsize_controller: diffrax.AbstractStepSizeController
    adjoint: diffrax.AbstractAdjoint
    event: diffrax.Event | None
    max_steps: int | None
    throw: bool
    made_jump: BoolLike | None
    passed_solver_state: bool

    @classmethod
    def current(cls) -> Self | None:
        """None for a solver that is stepped by hand, or traced after the call."""
        frame = inspect.currentframe()
        while frame is not None and frame.f_code is not _DIFFEQSOLVE:
            frame = frame.f_back
        if frame is None:
            return None
        variables: Any = frame.f_locals
        return cls(*(variables.get(x.name) for x in dataclasses.fields(cls)))

    @classmethod
    def starting_at(cls, t0: RealLike) -> Self | None:
        """For an `init` with this `t0`. None if a wrapper calls it inside a step."""
        call = cls.current()
        return call if call is not None and t0 is call.t0 else None

    @classmethod
    def stepping(cls, solver: diffrax.AbstractSolver) -> Self | None:
        """For a `step` of `solver`. None inside a wrapper, which may be under `jit`."""
        call = cls.current()
        return call if call is not None and type(call.solver) is type(solver) else None

    def limits(self, y: PyTree) -> "Limits | None":
        return Limits.of(self.stepsize_controller, y, self.t1 - self.t0, self.max_steps)

    @property
    def event_keywords(self) -> dict[str, Any]:
        """What Diffrax passes to an event's condition."""
        names = "terms solver t0 t1 dt0 saveat stepsize_controller max_steps".split()
        return {name: getattr(self, name) for name in names}


class Mode(eqx.Module):
    """A part of a solver's state that holds no array, and so is not stored."""

    is_adaptive: bool = eqx.field(static=True)

    @classmethod
    def of(cls, controller: Any) -> Self:
        """Also where a user's controller wraps one of Diffrax's adaptive ones."""
        return cls(
            bool(parts_of(controller, diffrax.AbstractAdaptiveStepSizeController))
        )

    @classmethod
    def at_init(cls) -> Self:
        """A solver that is stepped by hand has no controller to reject a step."""
        call = Call.current()
        return cls.of(call and call.stepsize_controller)


class Tolerances(eqx.Module):
    """A controller's, with an `atol` for each component of the flattened state."""

    rtol: Scalar
    atol: Float[Array, " size"]

    @classmethod
    def of(cls, controller: Any, y: PyTree) -> Self | None:
        """None on fixed steps."""
        for x in parts_of(controller, diffrax.AbstractAdaptiveStepSizeController):
            flattening = Flattening.of(y)
            rtol = jnp.min(jnp.asarray(x.rtol, flattening.dtype))
            atol = flattening.ravel_alike([x.atol] * len(flattening.shapes))[0]
            return jax.lax.stop_gradient(cls(rtol, atol))
        return None


class Limits(eqx.Module):
    """Those of a solve on adaptive steps."""

    tolerances: Tolerances
    span: Scalar
    max_steps: Scalar
    # Only `init` can tell. A solve that resumes counts all its inputs.
    differentiated: Bits

    @classmethod
    def of(
        cls, controller: Any, y: PyTree, span: Scalar, max_steps: int | None
    ) -> Self | None:
        """None on fixed steps."""
        tolerances = Tolerances.of(controller, y)
        if tolerances is None:
            return None
        span, steps = (
            jnp.asarray(x, tolerances.rtol.dtype)
            for x in (jax.lax.stop_gradient(jnp.abs(span)), max_steps or _MANY_STEPS)
        )
        return cls(tolerances, span, steps, jnp.asarray(ALL))

    @classmethod
    def unused(cls, y: PyTree) -> Self:
        """On fixed steps, they keep the place for a solve that resumes."""
        zeros = jnp.zeros_like(Flattening.of(y).ravel(y)[0])
        zero = jnp.zeros((), zeros.dtype)
        return cls(Tolerances(zero, zeros), zero, zero, jnp.asarray(NONE))


def with_limits(limits: Limits | None, state: T) -> T:
    """For a solve that resumes. On fixed steps the old ones stay."""
    return state if limits is None else with_parts(state, Limits, limits)


def parts_of(tree: PyTree, kind: type[T]) -> list[T]:
    """The outermost nodes of that class."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, kind))
    return [x for x in nodes if isinstance(x, kind)]


def map_parts(tree: T, kind: type | UnionType, fn: Callable[[Any], Any]) -> T:
    """With `fn` applied to each of the `parts_of` that class."""
    return jax.tree.map(
        lambda x: fn(x) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )


def with_parts(tree: T, kind: type | UnionType, new: object) -> T:
    """With `new` in the place of each of the `parts_of` that class."""
    return map_parts(tree, kind, lambda _: new)


def clips_in(controller: Any) -> list[diffrax.ClipStepSizeController]:
    """Those inside each other too."""
    outer = parts_of(controller, diffrax.ClipStepSizeController)
    return outer + [x for clip in outer for x in clips_in(clip.controller)]


def in_mode_of(other: PyTree, state: T) -> T:
    """`state`, with the `Mode` in `other` in the place of each of its own."""
    modes = parts_of(other, Mode)
    return with_parts(state, Mode, modes[0]) if modes else state


def resumable(step: Callable[..., tuple]) -> Callable[..., Any]:
    """For a solver's `step`, whose state may come from a solve of another `Mode`."""

    @ft.wraps(step)
    def resumed(
        self: diffrax.AbstractSolver,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        args: Any,
        solver_state: PyTree,
        made_jump: BoolLike,
    ) -> tuple:
        call, state = Call.current(), solver_state
        if call is not None and call.passed_solver_state:
            state = in_mode_of(Mode.of(call.stepsize_controller), state)
            if Call.stepping(self):
                state = with_limits(call.limits(y0), state)
        if call is not None and made_jump is True and call.made_jump is True:
            # On fixed steps, Diffrax passes a user's `made_jump=True` to every step.
            made_jump = t0 <= jax.lax.stop_gradient(call.t0)
        *outputs, state, result = step(self, terms, t0, t1, y0, args, state, made_jump)
        # Diffrax's loop needs the structure that it began with.
        return *outputs, in_mode_of(solver_state, state), result

    return resumed
