"""Tells an unstable multistep solve from a coarse or a noisy one.

Beyond its stable step, a multistep method has a spurious solution that grows and flips
its sign every step or two. So the slope misses its forecast on alternate sides, each
time by as much as before, or more. The trapezoidal rule does the same, without growth,
on a stiff transient. A jump does it three times at most, and the solver's own noise
only at the size of that noise.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Flag, Scalar
from .step import Proposal

# A miss of this share of the record shows that the swings are not dying out.
_LASTING = 0.9
# How much of a past flip still counts one step later.
_MEMORY = 0.9
# Five flips in a row exceed this.
_SUSPECT = 4
# A flip that grows by this factor counts twice.
_SUDDEN = 8
# A local error matters above this share of its component's size, and this many times
# the noise of the whole solve.
_VISIBLE = 0.1
_ABOVE_NOISE = 10
# Suspect swings that go on to grow by this factor matter at a far smaller share.
_GROWN = 10
_VISIBLE_IF_GROWN = 1e-4


class Watch(eqx.Module):
    forecast: Float[Array, " d"]
    # The last miss that rivalled those before it, with its sign.
    record: Float[Array, " d"]
    flips: Float[Array, " d"]
    # The size of the miss when the flips became suspect.
    onset: Float[Array, " d"]
    # The largest so far, or a decay to zero would raise a false alarm.
    size: Float[Array, " d"]
    noise: Scalar

    @classmethod
    def start(cls, y: Float[Array, " d"]) -> "Watch":
        zeros = jnp.zeros_like(y)
        return cls(zeros, zeros, zeros, zeros, zeros, jnp.zeros((), y.dtype))

    def observe(
        self,
        y: Float[Array, " d"],
        slope: Float[Array, " d"],
        proposal: Proposal,
        afresh: Flag,
    ) -> tuple["Watch", Flag]:
        """Take in the start of a step, and say whether the solve has gone unstable."""
        y, slope, proposal = jax.lax.stop_gradient((y, slope, proposal))
        miss = jnp.where(afresh, 0, slope - self.forecast)
        before = jnp.where(afresh, 0, self.record)
        rivals = jnp.abs(miss) > _LASTING * jnp.abs(before)
        flipped = rivals & (jnp.sign(miss) == -jnp.sign(before))
        sudden = flipped & (jnp.abs(miss) > _SUDDEN * jnp.abs(before))
        flips = jnp.where(afresh, 0, _MEMORY * self.flips)
        flips = flips + flipped.astype(y.dtype) + sudden.astype(y.dtype)
        record = jnp.where(rivals, miss, before)
        onset = jnp.where(self.flips > _SUSPECT, self.onset, jnp.abs(record))
        grown = jnp.abs(miss) > _GROWN * onset

        size = jnp.maximum(self.size, jnp.abs(y))
        noise = jnp.hypot(self.noise, proposal.noise)
        rounding = 1000 * jnp.finfo(y.dtype).eps * jnp.max(size)
        # The error is that of the present step, so a controller can always escape.
        error = proposal.error_per_miss * jnp.abs(miss)
        allowed = jnp.where(grown, _VISIBLE_IF_GROWN * size, _VISIBLE * size)
        visible = error > allowed + _ABOVE_NOISE * noise + rounding
        watch = Watch(proposal.forecast, record, flips, onset, size, noise)
        return watch, jnp.any(visible & (flips > _SUSPECT))
