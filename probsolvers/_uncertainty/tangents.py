"""A reference solve for the solution together with its tangents.

Its state is the solution, followed by each tangent. The tangents have an error of their
own. A solution at rest has none, and would take steps far too long for them.
"""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing import take
from .._types import Scalar
from .method import AbstractMethod, Interval, Proposal, Tolerance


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
        self, step: Interval, y: Float[Array, " all"], tolerance: Tolerance
    ) -> Proposal:
        own = take(tolerance, slice(len(y) // (1 + len(self.lift.directions))))

        def propose(numbers: Array, y: Array) -> tuple[Array, Array]:
            proposal = self.propose_with(numbers, step, y, own)
            return proposal.differences, proposal.error

        differences, error = self.lift.push(propose, y)
        moves = jax.lax.stop_gradient(differences[1:])
        sizes = jnp.maximum(jnp.abs(moves[:, 0]), jnp.abs(moves[:, 0] + moves[:, 1]))
        # An entry that should be zero holds the rounding of the others.
        rounding = self.method.roundings * jnp.finfo(y.dtype).eps
        scale = own.at(sizes) + rounding * jnp.max(sizes, axis=1, keepdims=True)
        errors = jax.vmap(self.truncation)(moves) / scale
        differences = differences.swapaxes(0, 1).reshape(-1, len(y))
        return Proposal(differences, jnp.concatenate([error, errors.ravel()]))
