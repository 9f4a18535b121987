"""How long a step may be for a method to follow a mode."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp

from .._types import Scalar

# The error for each time scale of a mode at rest: 2% after four periods.
_ACCURACY = 4e-4
# `error_constant` is pessimistic, so a step may err by this many tolerances. At a loose
# tolerance, the bound can still be shorter than the controller's step.
_TOLERANCES = 10
# The share of the longest stable step to take.
_STABLE = 0.95


class Reach(NamedTuple):
    """What a method can do on y' = λy, in terms of the step times |λ|."""

    order: int
    # Its local error is about this, times that product to the power of `order` + 1.
    error_constant: float
    stable: float
    # It keeps that error while each step is at most this many times the last.
    step_ratio: float = math.inf
    # Whether it is exact for some linear part, so that only its errors show a motion.
    is_exponential: bool = False
    # The same as `stable`, for the part of the Jacobian that is off its diagonal.
    coupled: float = math.inf

    @classmethod
    def of_one_step(cls, order: int, stable: float = math.inf) -> Self:
        return cls(order, 1 / math.factorial(order + 1), stable)

    @classmethod
    def of_multistep(cls, order: int, stable: float) -> Self:
        return cls(order, 1 / 2, stable, step_ratio=1.1)

    @property
    def accurate(self) -> float:
        return (_ACCURACY / self.error_constant) ** (1 / self.order)

    @property
    def safely_stable(self) -> float:
        return _STABLE * self.stable

    def surely(self, rtol: Scalar) -> Scalar:
        """Both stable and `within` that share, whatever the mode."""
        return jnp.minimum(self.within(rtol), self.safely_stable)

    def within(self, rtol: Scalar) -> Scalar:
        """As `accurate`, or longer if a step may err by that share."""
        error = _TOLERANCES * rtol / self.error_constant
        return jnp.maximum(error ** (1 / (self.order + 1)), self.accurate)
