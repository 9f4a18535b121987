"""Which solvers and terms `Perturbed` can take."""

import numbers
from typing import Any

import diffrax
from jaxtyping import PyTree

from .._adapter.field import holds
from .._adapter.solver import innermost, is_itself, layers
from .._adapter.terms import MassMatrixTerm
from .._adapter.wrapper import SET_TOLERANCES, check_tolerances_reach, lacks_tolerances
from .._checks import check_part
from .._grid import AbstractGridSolver
from .._posterior.base import AbstractProbabilisticSolver

# They step from states of their own, which the noise would not reach.
_WITH_MEMORY = (diffrax.LeapfrogMidpoint, diffrax.ReversibleHeun)


def check_one_step(solver: diffrax.AbstractSolver) -> None:
    check_part("solver", solver, diffrax.AbstractSolver, "diffrax.Tsit5()")
    for layer in layers(solver):
        name = type(layer).__name__
        if is_itself(layer, AbstractProbabilisticSolver):
            raise ValueError(
                f"`solver` must be deterministic, and `{name}` is probabilistic "
                "already. Pass it to `probsolve` without `Perturbed`."
            )
        if any(is_itself(layer, kind) for kind in _WITH_MEMORY):
            raise ValueError(
                f"`solver` must be a one-step method, and `{name}` keeps a second "
                "state that the noise would not reach. Use `diffrax.Midpoint()` or "
                "`diffrax.Heun()`, or the multistep `ProbAdamsBashforth`."
            )
    check_tolerances_reach(solver)


def check_constant_steps(solver: diffrax.AbstractSolver) -> None:
    if lacks_tolerances(solver):
        raise ValueError(
            "`fit_scale` takes constant steps, so an implicit `solver` gets no "
            f"tolerances from a controller. {SET_TOLERANCES}"
        )
    inner: Any = innermost(solver)
    if is_itself(inner, AbstractGridSolver) and inner.grid is not None:
        raise ValueError(
            "`fit_scale` takes constant steps, so `solver` must have no `grid`. Fit "
            "one without, and pass on its `scale`."
        )


def check_terms(terms: PyTree) -> None:
    if holds(terms, diffrax.AbstractBrownianPath):
        raise ValueError(
            "`terms` holds Brownian motion, but `Perturbed` takes only ODEs. For an "
            "SDE, use the solver without `Perturbed`."
        )
    if holds(terms, MassMatrixTerm):
        raise ValueError(
            "`terms` holds a `MassMatrixTerm`, whose algebraic equations the noise of "
            "`Perturbed` would violate. Pass `probsolve` the bare solver. If `mass` is "
            "invertible, use `ODETerm` with the field `solve(mass, fn(...))`."
        )


def checked_order(solver: diffrax.AbstractSolver, terms: PyTree) -> int:
    order: Any = solver.order(terms)
    if not (isinstance(order, numbers.Real) and order % 1 == 0 and float(order) > 0):
        raise ValueError(
            "`solver` must have an order, which sets the size of the noise. Give "
            f"`{type(innermost(solver)).__name__}` a method `order(self, terms)` that "
            f"returns a positive integer, not {order!r}."
        )
    return int(order)  # pyright: ignore[reportArgumentType]
