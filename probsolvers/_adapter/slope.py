"""y', from whatever terms a solver takes."""

import functools as ft
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._implicit.jacobian import ForwardJacobian, value_and_jacobian
from .._types import Scalar
from .field import Field, is_term, ode_order


def whole_field(
    solver: diffrax.AbstractSolver, terms: PyTree, t: Scalar, y: PyTree, args: Any
) -> Field:
    """One system of first order."""
    for part in jax.tree.leaves(terms, is_leaf=is_term):
        ode_order(part)  # It refuses all but ODEs.
    if not is_term(terms):
        # Only the solver knows which part of the state each of its terms acts on.
        summed = jax.tree.map(_as_one_term, terms, is_leaf=is_term)
        terms = diffrax.ODETerm(lambda t, y, args: solver.func(summed, t, y, args))
    return Field(terms, t, y, args, first_order=True, takes_mass=True)


def slope(field: Field, t: Scalar, y: Float[Array, " size"]) -> Float[Array, " size"]:
    """With a mass matrix, the algebraic variables in `y` are a guess."""
    if field.mass is None:
        return field(t, y[None])
    y = consistent(field, t, y)
    _, jacobian = value_and_jacobian(ForwardJacobian(), field, t, y)
    return field.split_mass().slope(field, t, y[None], jacobian, jnp.ones_like(t))


def consistent(
    field: Field, t: Scalar, y: Float[Array, " size"]
) -> Float[Array, " size"]:
    """`y`, with any algebraic variables solved for."""
    if field.mass is None:
        return y
    tangent = ft.partial(value_and_jacobian, ForwardJacobian(), field, t)
    return field.split_mass().make_consistent(tangent, y).y


def _as_one_term(term: diffrax.AbstractTerm) -> diffrax.ODETerm:
    return diffrax.ODETerm(
        lambda t, y, args: term.vf_prod(t, y, args, term.contr(0 * t, 0 * t + 1))
    )
