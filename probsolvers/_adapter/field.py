"""The one place that knows about time's direction and Diffrax's wrappers."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._implicit.mass import Mass
from .._types import RealLike, Scalar, UserFunction
from .caller import parts_of
from .flattening import Flattening
from .terms import NO_MASS_MATRIX, MassMatrixTerm, SecondOrderTerm
from .uncertain import NOT_A_NUMBER, holds_uncertain

_ODE_TERMS = diffrax.ODETerm | SecondOrderTerm | MassMatrixTerm


class Field(eqx.Module):
    """The terms that Diffrax hands a solver, as a `FlatField`.

    With `first_order`, a `SecondOrderTerm` is its first-order system, in one row.
    With `takes_mass`, it may be the right-hand side of a `MassMatrixTerm`.
    """

    terms: diffrax.AbstractTerm
    args: Any
    flattening: Flattening
    mass: Float[Array, "d d"] | None
    time_dtype: np.dtype = eqx.field(static=True)

    def __init__(
        self,
        terms: diffrax.AbstractTerm,
        t: RealLike,
        y: PyTree,
        args: Any,
        *,
        first_order: bool = False,
        takes_mass: bool = False,
    ):
        if holds_uncertain((terms, y, args)):
            raise TypeError(NOT_A_NUMBER)
        self.terms = terms
        self.args = args
        self.time_dtype = jnp.result_type(t)
        order = min(ode_order(terms), 1 if first_order else 2)
        self.flattening = Flattening.of(y, order, time_direction(terms, t))
        self.mass = _mass_matrix(terms, self.flattening, takes_mass)

    def __call__(self, t: Scalar, state: Float[Array, "order d"]) -> Float[Array, " d"]:
        y = self.flattening.unflatten(state)
        time = t.astype(self.time_dtype)
        # Diffrax flips the time inside `vf`, but leaves the sign to the control.
        if self.mass is not None:
            value = self.flattening.flatten(self.terms.vf(time, y, self.args))
            return self.flattening.direction * value[0]
        control = _unit_control(self.terms, self.time_dtype)
        rate = self.terms.vf_prod(time, y, self.args, control)
        return self.flattening.flatten(rate)[-1]

    def split_mass(self) -> Mass:
        """`mass`, with its null space."""
        assert self.mass is not None
        (term,) = (x for x in _walk(self.terms) if isinstance(x, MassMatrixTerm))
        return Mass.of(self.mass, is_diagonal=term.mass.ndim < 2)

    def user_jacobian(
        self, fn: UserFunction, t: Scalar, state: Float[Array, "order d"]
    ) -> Float[Array, "d order d"]:
        matrix = self._call_user(fn, t, state)
        sizes = sorted({self.flattening.num_entries, state.size})
        shapes = [(size, size) for size in sizes]
        leaves = jax.tree.leaves(matrix)
        if all(map(eqx.is_array_like, leaves)) and not isinstance(matrix, dict):
            with jax.numpy_dtype_promotion("standard"):
                matrix = jnp.asarray(matrix)
            if matrix.size == sizes[0] == 1:
                matrix = matrix.reshape(1, 1)
            if matrix.shape in shapes:
                matrix = self.flattening.real_matrix(matrix)
                last_rows = matrix.reshape(*state.shape, *state.shape)[-1]
                return last_rows * self._jacobian_signs()[None, :, None]
        raise ValueError(
            "`jacobian=AnalyticJacobian(fn)` must return a matrix of shape "
            f"{' or '.join(map(str, shapes))}, over the flattened state, got "
            f"{eqx.tree_pformat(matrix)}."
        )

    def user_diagonal(
        self, fn: UserFunction, t: Scalar, state: Float[Array, "order d"]
    ) -> Float[Array, "order d"]:
        entries = self._call_user(fn, t, state)
        leaves, treedef = jax.tree.flatten(entries)
        shapes = self.flattening.shapes
        if treedef != self.flattening.treedef or any(
            jnp.shape(leaf) not in ((), shape)
            for leaf, shape in zip(leaves, shapes, strict=True)
        ):
            raise ValueError(
                "`jacobian=AnalyticDiagonal(fn)` must return a pytree like `y`, with "
                f"leaves of shapes {shapes}, got {eqx.tree_pformat(entries)}."
            )
        # The imaginary part of a slope lies beside the diagonal of the real system.
        rows = self.flattening.ravel_alike(list(map(jnp.real, leaves)))
        return rows * self._jacobian_signs()[:, None]

    def _call_user(self, fn: UserFunction, t: Scalar, state: Array) -> PyTree:
        if is_adjoint(self.terms):
            raise ValueError(
                "An analytic `jacobian` does not describe the system that "
                "`BacksolveAdjoint` solves backwards. Give that pass its own solver, "
                "as in `BacksolveAdjoint(solver=diffrax.Kvaerno5())`."
            )
        time = (self.flattening.direction * t.astype(state.dtype)).astype(
            self.time_dtype
        )
        return fn(time, self.flattening.unflatten(state), self.args)

    def _jacobian_signs(self) -> Float[Array, " order"]:
        return self.flattening.signs(self.flattening.order + 1)[:0:-1]


def _mass_matrix(
    terms: diffrax.AbstractTerm, flattening: Flattening, allowed: bool
) -> Float[Array, "d d"] | None:
    found = [term for term in _walk(terms) if isinstance(term, MassMatrixTerm)]
    if not found:
        return None
    if not allowed or len(_innermost(terms)) > 1 or is_adjoint(terms):
        raise ValueError(NO_MASS_MATRIX)
    mass, size = found[0].mass.astype(flattening.dtype), flattening.size
    if mass.ndim and len(mass) not in (size, flattening.num_entries):
        raise ValueError(
            f"`mass` has the shape {mass.shape}, for a state with "
            f"{flattening.num_entries} components. Pass a row for each, in the order "
            "of `jax.tree.leaves(y0)`."
        )
    if mass.ndim < 2:
        mass = jnp.diag(mass if mass.ndim else jnp.broadcast_to(mass, (size,)))
    return flattening.real_matrix(mass)


def time_direction(terms: diffrax.AbstractTerm, t: RealLike) -> Scalar:
    """-1 if Diffrax has reversed time in these terms, or else 1."""
    return jax.tree.leaves(_unit_control(terms, jnp.result_type(t)))[0]


def _unit_control(terms: diffrax.AbstractTerm, time_dtype: np.dtype) -> PyTree:
    zero = jnp.zeros((), time_dtype)
    return terms.contr(zero, zero + 1)


def is_term(node: object) -> bool:
    return isinstance(node, diffrax.AbstractTerm)


def holds(terms: PyTree, kind: type) -> bool:
    return bool(parts_of(terms, kind))


def ode_order(terms: diffrax.AbstractTerm) -> int:
    """2 if a `SecondOrderTerm` is the whole field, or else 1. Refuses all but ODEs."""
    innermost = _innermost(terms)
    for term in innermost:
        if not isinstance(term, _ODE_TERMS):
            raise ValueError(
                f"`terms` holds a `{type(term).__name__}`, but this solver takes only "
                "ODEs. Use an `ODETerm`, or `ControlTerm(...).to_ode()` for a "
                "differentiable control. An SDE needs one of Diffrax's SDE solvers."
            )
    alone = len(innermost) == 1 and not is_adjoint(terms)
    return 2 if alone and isinstance(innermost[0], SecondOrderTerm) else 1


def is_adjoint(terms: diffrax.AbstractTerm) -> bool:
    # Diffrax does not export the class.
    return any(type(term).__name__ == "AdjointTerm" for term in _walk(terms))


def _innermost(terms: diffrax.AbstractTerm) -> list[diffrax.AbstractTerm]:
    return [term for term in _walk(terms) if not _inner_terms(term)]


def _walk(term: diffrax.AbstractTerm) -> list[diffrax.AbstractTerm]:
    return [term, *(x for inner in _inner_terms(term) for x in _walk(inner))]


def _inner_terms(term: diffrax.AbstractTerm) -> list[diffrax.AbstractTerm]:
    # A vector field may hold terms of its own, as that of `.to_ode()` does.
    if isinstance(term, _ODE_TERMS | diffrax.ControlTerm):
        return []

    def is_inner(node: object) -> bool:
        return node is not term and is_term(node)

    return list(filter(is_inner, jax.tree.leaves(term, is_leaf=is_inner)))
