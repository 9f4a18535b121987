import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks
from .._linalg import powers, safe_reciprocal, smallest_scale
from .._priors import AbstractPrior, Transition
from .._types import RealLike, Scalar
from .state import FilterState


@dataclasses.dataclass(frozen=True)
class Prediction:
    """The prior's mean over a step, in Taylor coefficients for the unit `length`."""

    # Finished members of a batch step by zero.
    length: Scalar
    # `length`, or the last step's if that is zero. It is safe to divide by.
    dt: Scalar
    # The powers of this step over the last.
    ratios: Float[Array, " n"]
    transition: Transition
    noise_factor: Transition
    start: Float[Array, "n d"]
    change: Float[Array, "n d"]
    end: Float[Array, "n d"]
    y: Float[Array, "order d"]

    @classmethod
    def of(
        cls,
        prior: AbstractPrior,
        blocks: Blocks,
        state: FilterState,
        y: Float[Array, "order d"],
        step: RealLike,
    ) -> "Prediction":
        size = len(y) + len(state.higher)
        length = jnp.asarray(step, y.dtype)
        dt = jnp.where(length > 0, length, state.dt)
        ratios = powers(length / state.dt, size)
        start = state.coefficients(y, ratios)
        transition, noise_factor = prior._discretise(blocks, size - 1, dt)
        change, end = prior._extrapolate(blocks, transition, start, dt)
        y = y + _in_units_of_y(change, length, len(y))
        return cls(length, dt, ratios, transition, noise_factor, start, change, end, y)

    def change_in_last_unit(self) -> Float[Array, "n d"]:
        # Where the ratio underflows, the step is too short to change anything.
        ratios = jnp.where(self.ratios < smallest_scale(self.dt.dtype), 0, self.ratios)
        return self.change * safe_reciprocal(ratios)[:, None]

    def in_units_of_y(
        self, coefficients: Float[Array, "k d"]
    ) -> Float[Array, "order d"]:
        return _in_units_of_y(coefficients, self.length, len(self.y))


def _in_units_of_y(coefficients: Array, length: Scalar, order: int) -> Array:
    if order == 1:
        return coefficients[:1]
    return coefficients[:order] * safe_reciprocal(powers(length, order))[:, None]
