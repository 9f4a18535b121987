"""A reference solve for the solution together with its tangents.

Its state is the solution, followed by each tangent. The tangents have an error of their
own. A solution at rest has none, and would take steps far too long for them.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import safe_reciprocal
from .._types import Scalar
from .method import AbstractMethod, AbstractTolerance, Interval, Proposal, Tolerance


class TangentTolerance(AbstractTolerance):
    """The solution's own tolerance, and the same digits for each tangent.

    A tangent has the size of the direction that it started with, and `atol` is meant
    for the size of the solution. So `atol` is scaled by the ratio of the two.
    """

    own: Tolerance
    peaks: Float[Array, " all"]

    def for_step(
        self, peaks: Float[Array, " all"], ceiling: Float[Array, " all"]
    ) -> Self:
        return dataclasses.replace(self, peaks=peaks)

    def at(self, y: Float[Array, "*batch all"]) -> Float[Array, "*batch all"]:
        return jnp.vectorize(self._at, signature="(n)->(n)")(y)

    def _at(self, y: Float[Array, " all"]) -> Float[Array, " all"]:
        rtol, atol = self.own.rtol[None], self.own.atol[None]
        sizes = jnp.abs(y).reshape(-1, atol.size)
        peaks = jnp.maximum(self.peaks.reshape(sizes.shape), sizes)
        # Below atol / rtol, the tolerance takes a component for small.
        typical = peaks[:1] + atol / rtol
        ratios = jnp.max(peaks[1:] * safe_reciprocal(typical), axis=1, keepdims=True)
        # A tangent that should be zero holds the rounding of the solution.
        limits = jnp.finfo(y.dtype)
        rounding = jnp.minimum(atol, limits.eps**0.75 * peaks[:1]) + limits.tiny
        atol = jnp.concatenate([atol, jnp.maximum(ratios * atol, rounding)])
        return (atol + rtol * sizes).ravel()


class Lift(eqx.Module):
    """Makes a function of `numbers` and a state act on the state's tangents too."""

    numbers: Float[Array, " numbers"]
    directions: Float[Array, "k numbers"]

    def __call__(
        self, fn: Callable[..., Array], t: Scalar, y: Float[Array, " all"]
    ) -> Float[Array, " all"]:
        """For a field or a reset, `fn(numbers, t, y)`."""
        return self.push(lambda numbers, y: (fn(numbers, t, y), None), y)[0].ravel()

    def push(
        self, fn: Callable[[Array, Array], tuple], y: Float[Array, " all"]
    ) -> tuple:
        """The first output of `fn(numbers, y)` above its tangents, and the second."""
        rows = y.reshape(1 + len(self.directions), -1)

        def one(*tangents: Array) -> tuple:
            return jax.jvp(fn, (self.numbers, rows[0]), tangents, has_aux=True)

        each = jax.vmap(one, out_axes=(None, 0, None))
        value, tangents, other = each(self.directions, rows[1:])
        return jnp.concatenate([value[None], tangents]), other


class Tangents(AbstractMethod):
    """The derivative of an implicit step, so that all share its linear systems."""

    method: AbstractMethod
    # That method's `propose`, with a first argument for the `numbers` in the field.
    propose_with: Callable[..., Proposal]
    lift: Lift
    # It takes no part in a search.
    roundings: ClassVar[int] = 0
    margin: ClassVar[float] = 0

    @property
    def nodes(self) -> np.ndarray:
        return self.method.nodes

    @property
    def error_order(self) -> int:
        return self.method.error_order

    def truncation(self, differences: Array) -> Array:
        return self.method.truncation(differences)

    def propose(
        self, step: Interval, y: Float[Array, " all"], tolerance: TangentTolerance
    ) -> Proposal:
        def propose(numbers: Array, y: Array) -> tuple[Array, Array]:
            proposal = self.propose_with(numbers, step, y, tolerance.own)
            return proposal.differences, proposal.error

        differences, error = self.lift.push(propose, y)
        rows = jax.lax.stop_gradient(differences)
        sizes = jnp.maximum(jnp.abs(rows[:, 0]), jnp.abs(rows[:, 0] + rows[:, 1]))
        scale = tolerance.at(sizes.ravel()).reshape(sizes.shape)
        errors = jax.vmap(self.truncation)(rows[1:]) / scale[1:]
        differences = differences.swapaxes(0, 1).reshape(-1, len(y))
        return Proposal(differences, jnp.concatenate([error, errors.ravel()]))
