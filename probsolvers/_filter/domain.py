"""Adaptive steps on a field that is undefined below zero, as a fractional power is.

A component that decays to zero ends as noise of either sign, far below `atol`. A filter
never evaluates the field at its updated mean, so it accepts a step to a negative value,
and from there no step is short enough to give a finite field.

So where the field is not finite, the fewest components that make it so are taken as
zero. The controller is told how far below zero they are, and a solution that truly
leaves the domain still fails.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._adapter.field import Field
from .._deferred import with_derivative_of
from .._linalg import smallest_scale
from .._tracing import all_finite, closed, select, without_gradient
from .._types import Scalar
from .equation import Equation

T = TypeVar("T")

# A step may take a component one tolerance further below zero, down to this many.
_MAX_DEPTH = 10
# The trials before those that release one component: to release all, and none.
_ALL, _NONE = -2, -1


class Domain(eqx.Module):
    # The components that the field must not see below zero, if any were looked for.
    bounded: Bool[Array, "order d"] | None = None

    @classmethod
    def around(
        cls, y: Float[Array, "order d"], field: Callable[[Array], Array]
    ) -> "Domain":
        """If `y` has a negative entry, this takes at least one evaluation."""
        return without_gradient(lambda: _search(field, y, _ALL, None)[0])

    @classmethod
    def with_value(
        cls, y: Float[Array, "order d"], evaluate: Callable[[Array], T]
    ) -> tuple["Domain", T]:
        """Also `evaluate` at the clipped `y`, which is often the only evaluation."""
        domain, value = without_gradient(
            lambda: _search(evaluate, y, _NONE, evaluate(y))
        )
        at_clipped = closed(lambda: evaluate(domain.clip(y)))
        return domain, with_derivative_of(operator.call, (at_clipped,), value)

    def clip(self, y: Float[Array, "order d"]) -> Float[Array, "order d"]:
        if self.bounded is None:
            return y
        # At zero itself, an infinite derivative would put NaN into the others.
        return jnp.where(self._clips(y), smallest_scale(y.dtype), y)

    def restrict(self, equation: Equation) -> Equation:
        """With the Jacobian of the field after `clip`."""
        jacobian, blocks = equation.jacobian, equation.blocks
        # Components that share a block have only the prior's rate for a Jacobian.
        if self.bounded is None or jacobian is None or blocks.columns > 1:
            return equation

        def clipped(field: Field, t: Scalar, y: Array) -> tuple[Array, Array]:
            value, matrix = jacobian(field, t, self.clip(y))
            columns = blocks.pack(self._clips(y)).reshape(blocks.count, 1, len(y), -1)
            return value, jnp.where(columns, 0, matrix)

        return dataclasses.replace(equation, jacobian=clipped)

    def raise_error(
        self,
        error: Float[Array, "order d"],
        y0: Float[Array, "order d"],
        y1: Float[Array, "order d"],
    ) -> Float[Array, "order d"]:
        """By how far the step from `y0` to `y1` has left the domain."""
        if self.bounded is None:
            return error
        before, after = (jnp.maximum(-y, 0) for y in (y0, y1))
        depth = jnp.maximum(after - before, after / _MAX_DEPTH)
        return jnp.where(self.bounded & (depth > error), depth, error)

    def _clips(self, y: Float[Array, "order d"]) -> Bool[Array, "order d"]:
        assert self.bounded is not None
        return self.bounded & (y <= smallest_scale(y.dtype))


def _search(
    evaluate: Callable[[Array], T], y: Float[Array, "order d"], first: int, value: T
) -> tuple[Domain, T]:
    """Bound every negative component, and release those that leave `evaluate` finite.

    A `value` that is not None is that at `y`, and becomes that at the clipped `y`.
    """
    places = jnp.arange(y.size, dtype=jnp.int32).reshape(y.shape)

    def attempt(carry: tuple) -> tuple:
        trial, bounded, value = carry
        fewer = bounded & (places != trial) & (trial != _ALL)
        new = evaluate(Domain(fewer).clip(y))
        is_finite = all_finite(new)
        # If it fails with all of them bounded, the cause is another.
        bounded = jnp.where(is_finite, fewer, bounded & (trial != _NONE))
        later = jnp.min(jnp.where(bounded & (places > trial), places, y.size))
        trial = jnp.where((trial == _ALL) & ~is_finite, _NONE, later)
        return trial, bounded, None if value is None else select(is_finite, new, value)

    bounded = y < 0 if value is None else (y < 0) & ~all_finite(value)
    trial = jnp.where(jnp.any(bounded), first, y.size).astype(jnp.int32)
    _, bounded, value = jax.lax.while_loop(
        lambda carry: carry[0] < y.size, attempt, (trial, bounded, value)
    )
    return Domain(bounded), value
