"""A start that is not finite, which no shorter step cures.

A solver reports it with an error of zero, so that a controller accepts the step, and
its result with it. But a controller divides that error by the size of `y0`, and so
rejects every step from a NaN. Two more things are needed for that case.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._tracing import all_finite
from .._types import RealLike
from .caller import Call, Mode
from .results import RESULTS

T = TypeVar("T")


def raise_unless_finite(needed: T, t0: RealLike, t1: RealLike, y0: PyTree) -> T:
    """For `init`, under `throw=True`. The steps must read `needed`, or JAX drops it."""
    call = Call.starting_at(t0)
    if call is None or not call.throw:
        return needed
    if not Mode.of(call.stepsize_controller).is_adaptive:
        return needed
    return RESULTS.nonfinite.error_if(needed, ~all_finite(y0) & (t0 < t1))


def without_nan(y0: PyTree) -> PyTree:
    """With `inf` in its place, from which a controller does accept a step."""
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), y0)
