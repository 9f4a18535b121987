"""From the modes of the Jacobian to a bound on the step.

A *look* is at the components that are at rest. It is strict, and follows their modes in
time. A *survey* is of the whole state, whose motion may leave a mode out. Every
differentiated solve pays for it, so it is rare, and as lenient as the tolerance.
"""

import functools as ft
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._implicit.linear import LinearMap
from .._linalg import finite_part, matvec, safe_reciprocal
from .._tracing import linear_part, select
from .._types import BoolLike, Flag, RealLike, Scalar
from .field import Field
from .modes import Modes
from .reach import Reach

# The step times a rate, times the square of that rate's relative change over the step.
_VARIATION = 0.003
# A mode that bounds the step within this factor is looked at in every step.
_NEAR = 20
# A mode has decayed, or grown, a thousandfold after this many of its time scales.
_LIFETIME = 7
# The steps between the first two surveys. Each later gap is the second number times the
# last, or twice the last while the bound binds. A batch pays for each member's.
_FIRST_GAP, _GAP = 12, 4


class Look(NamedTuple):
    # One over the longest step, and over that for the modes that have not decayed.
    bound: Any = 0
    live: Any = 0
    # `Modes.rate`, and the largest real part.
    rate: Any = 0
    growth: Any = 0
    # The logarithm of what is left of a disturbance, and its age then.
    log_size: Any = 0
    age: Any = 0
    # The number of steps at the next look, or zero before the first.
    next: Any = 0
    # That of the step.
    length: Any = 0

    def is_due(self, num_steps: Scalar, length: Scalar) -> Flag:
        return (num_steps >= self.next) | (length > 2 * self.length)

    def after(
        self,
        found: Modes,
        reach: Reach,
        coupling: RealLike,
        is_whole: Flag,
        age: Scalar,
        length: Scalar,
        num_steps: Scalar,
    ) -> Self:
        """`found` is for `age` over the order, after a step of this `length`."""
        # What has decayed may err by more of its size: by that factor to this power.
        left = jnp.exp(jnp.minimum(self.log_size, 0) / reach.order)
        since = age + length - self.age
        growth = reach.order * found.growth * safe_reciprocal(age)
        change = jnp.maximum(
            jnp.abs(found.rate - self.rate), jnp.abs(growth - self.growth)
        )
        change = jnp.where(found.is_complete & (self.next > 0), change, 0)
        share = change * safe_reciprocal(jnp.maximum(found.rate, self.rate) + change)
        varying = jnp.cbrt(change * since * share / _VARIATION) * safe_reciprocal(since)
        live = left * jnp.maximum(found.rate / reach.accurate, varying)
        # A far longer step could end where a periodic rate is the same again.
        live = jnp.maximum(live, self.live / min(reach.step_ratio, 2))
        # A mode that is not known matters only within its lifetime.
        unknown = jnp.minimum(found.fastest, _LIFETIME / age) / reach.accurate
        bounds = [
            live,
            jnp.where(is_whole & ~found.is_complete, unknown, 0),
            found.fastest / reach.safely_stable,
            coupling / reach.coupled,
        ]
        # Beside moving components, looks grow rare unless they matter.
        matters = found.is_complete & (_NEAR * live * length > 1)
        return type(self)(
            bound=finite_part(ft.reduce(jnp.maximum, bounds)),
            live=finite_part(live),
            rate=found.rate,
            growth=growth,
            log_size=self.log_size + growth * since,
            age=age + length,
            next=jnp.where(matters, num_steps, 1.5 * num_steps) + 1,
            length=length,
        )


class Survey(NamedTuple):
    # One over the longest step, and over the one at which to look more closely.
    bound: Any = 0
    alarm: Any = 0
    # The number of steps then.
    num_steps: Any = -_FIRST_GAP

    @classmethod
    def of(
        cls,
        found: Modes,
        reach: Reach,
        rtol: Scalar,
        length: Scalar,
        most: Scalar,
        num_steps: Scalar,
    ) -> Self:
        """`most` is one over the shortest step that the solve can afford."""
        alarm = finite_part(found.fastest / reach.surely(rtol))
        is_rough = ~found.is_complete & (alarm * length < 1)
        live = found.rate * jnp.exp(jnp.minimum(found.growth, 0)) / reach.within(rtol)
        if reach.stable == math.inf:
            # An implicit step damps a faster swing, as it would in the solution.
            live = jnp.where(found.is_complete & (live < most), live, 0)
        bound = finite_part(jnp.maximum(live, found.fastest / reach.safely_stable))
        return cls(*select(is_rough, (0, alarm), (bound, 0)), num_steps)

    def is_due(self, num_steps: Scalar, length: Scalar, is_accurate: BoolLike) -> Flag:
        """A bound may be out of date if it sets the step, which then `is_accurate`."""
        binds = is_accurate & (self.bound * length > 0.7)
        soon = binds & (num_steps >= 2 * self.num_steps + _GAP)
        regular = num_steps >= _GAP * self.num_steps + _FIRST_GAP
        return regular | soon | (self.alarm * length > 1)


def jacobian(field: Field, t: Scalar, y: Float[Array, " size"]) -> LinearMap:
    """That of y'. With a mass matrix, the algebraic variables follow the others."""
    apply = linear_part(lambda y: field(t, y[None]), y)
    if field.mass is None:
        return apply
    matrix = finite_part(jax.vmap(apply, out_axes=1)(jnp.eye(len(y), dtype=y.dtype)))
    to_slope, _ = field.split_mass().resolve(matrix)
    return lambda v: matvec(to_slope, matvec(matrix, v))
