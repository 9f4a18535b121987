from typing import Any, ClassVar, TypeAlias

import diffrax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._implicit.jacobian import AbstractJacobian
from .._tracing import without_gradient
from .._types import RealLike
from .field import Field, holds
from .terms import MassMatrixTerm

StepOutput: TypeAlias = tuple[PyTree, PyTree, dict[str, Any], Any, diffrax.RESULTS]


class AbstractODESolver(diffrax.AbstractAdaptiveSolver):
    """Diffrax lets any term through to it, so that `Field` can say what is wrong."""

    term_structure: ClassVar = diffrax.AbstractTerm

    def func(self, terms: PyTree, t0: RealLike, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)


def time_derivative(
    terms: PyTree, jacobian: AbstractJacobian, t: RealLike, y: PyTree, args: Any
) -> PyTree:
    """The `func` of a solver that takes a `MassMatrixTerm`, whose `vf` is not y'.

    Diffrax reads it for `steady_state_event` and `ImplicitAdjoint`.
    """
    if not holds(terms, MassMatrixTerm):
        return terms.vf(t, y, args)
    field = Field(terms, t, y, args, takes_mass=True)
    flattening, time = field.flattening, jnp.asarray(t, field.time_dtype)
    state = flattening.flatten(y)
    matrix = without_gradient(lambda: jacobian.matrix(field, time, state)[1][:, 0])
    rate = field.split_mass().rate(field, time, state, matrix)
    return flattening.unflatten(flattening.direction * rate[None])


def is_itself(solver: object, kind: type) -> bool:
    """As `isinstance`, which Diffrax lets see through `HalfSolver`."""
    return issubclass(type(solver), kind)


def layers(solver: Any) -> list[diffrax.AbstractSolver]:
    """From the outside in. `isinstance` sees through one wrapper only."""
    wraps = is_itself(solver, diffrax.AbstractWrappedSolver)
    return [solver, *(layers(solver.solver) if wraps else [])]


def innermost(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    return layers(solver)[-1]
