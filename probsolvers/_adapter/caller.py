"""The arguments of the `diffeqsolve` being traced that Diffrax keeps from a solver.

A plain `jit` of our own would cache the first answer: use `jit_step`.

The first step looks the same under every controller, so this finds the call on Python's
stack. A user's wrapper that puts a solver's `step` under its own `jit` keeps the first
answer for equal arguments.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax

from .._types import BoolLike, RealLike

T = TypeVar("T")

_DIFFEQSOLVE = inspect.unwrap(diffrax.diffeqsolve).__code__


def steps_are_adaptive() -> bool:
    """The steps do not show it in time: the first is the same either way."""
    return is_adaptive(_arguments().get("stepsize_controller"))


def jit_step(method: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, with one trace for adaptive steps and one for fixed ones.

    Diffrax traces a step several times.
    """
    traced = eqx.filter_jit(lambda _, *xs, **kwargs: method(*xs, **kwargs))
    return lambda *xs, **kwargs: traced(steps_are_adaptive(), *xs, **kwargs)


def is_adaptive(controller: Any) -> bool:
    """Also where a user's controller wraps one of Diffrax's adaptive ones."""

    def adapts(x: Any) -> bool:
        return isinstance(x, diffrax.AbstractAdaptiveStepSizeController)

    return any(map(adapts, jax.tree.leaves(controller, is_leaf=adapts)))


def has_jumped(made_jump: BoolLike, t0: RealLike) -> BoolLike:
    """For the step from `t0`. Not for use in `jit`.

    On fixed steps, Diffrax passes a user's `made_jump=True` to every step.
    """
    if made_jump is True and solve_argument("made_jump") is True:
        return t0 <= jax.lax.stop_gradient(solve_argument("t0"))
    return made_jump


def solve_throws() -> bool:
    return _arguments().get("throw", True)


def solve_argument(name: str) -> Any:
    """Times are forward ones by then, also in the controller. Not for use in `jit`."""
    return _arguments().get(name)


def _arguments() -> dict[str, Any]:
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not _DIFFEQSOLVE:
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)
