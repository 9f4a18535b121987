"""The derivative of a root whose equations are ill-conditioned.

Beside entries of size h |J|, a step's matrix loses its mass to rounding, and with it
any total that the fast rates conserve. The field's own derivative keeps that total.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._tracing import all_finite, is_opaque, replace_where
from .._types import Scalar
from .linear import LinearMap

# The first round loses the slow part of its residual beside the fast part, and may be
# 100 times off. Each later one leaves eps ** 0.25 of that, and the aim is eps ** 0.5.
_ROUNDS = 4


class Inverse(NamedTuple):
    """Of a residual's Jacobian."""

    solve: LinearMap
    # From a right-hand side, the residual's own derivative to iterate on, and a
    # relative accuracy. If it misses that, it gives NaN or raises.
    solve_carefully: Callable[[Array, LinearMap, float], Array]
    # A condition number that has no unit.
    condition: Scalar


class Refining(eqx.Module):
    """A `solve_linearised` for `with_implicit_derivative`, from `invert(root)`."""

    invert: Callable[[Array], Inverse]

    def __call__(self, root: Array, rhs: Array) -> Array:
        return self.invert(root).solve(rhs)

    def tangent(self, root: Array, rhs: Array, residual: Callable, moved: Any) -> Array:
        """`moved` has the tangents of the arrays in `residual`, which give `rhs`."""
        inverse, eps = self.invert(root), float(jnp.finfo(root.dtype).eps)
        if is_opaque(residual, root):
            return inverse.solve(rhs)
        needed = inverse.condition > eps**-0.5

        # With the checkpoint, the steps that do not need it store nothing for it.
        @eqx.filter_checkpoint
        def refined(moved: Any) -> Array:
            _, apply = jax.linearize(residual, root)

            def correct(change: Array, _: Any) -> tuple[Array, None]:
                # Another member of a batch may be where the field has no derivative.
                change = jnp.where(needed, change, 0)
                # One derivative, not a sum of two, so that fast rates cancel first.
                _, miss = eqx.filter_jvp(_call, (residual, root), (moved, change))
                return change - inverse.solve_carefully(miss, apply, eps**0.25), None

            return jax.lax.scan(correct, jnp.zeros_like(root), length=_ROUNDS)[0]

        # The mask is for reverse mode, in which a singular matrix would pass on NaN.
        plain = inverse.solve(jnp.where(needed, 0, rhs))
        return replace_where(needed, lambda: refined(moved), plain)


def largest_condition(estimates: Array, matrix: Array) -> Scalar:
    """It is infinite if `matrix` is singular, and zero if that is not finite."""
    largest = jnp.max(jnp.where(jnp.isnan(estimates), jnp.inf, estimates))
    return jnp.where(all_finite(matrix), largest, 0)


def _call(fn: Callable[[Array], Array], x: Array) -> Array:
    return fn(x)
