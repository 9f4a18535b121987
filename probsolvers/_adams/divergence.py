"""What an Adams solver gives the divergence guard.

Beyond its stable step, a multistep method has a spurious solution that grows and
changes sign every step or two, and so does the slope less its forecast. The trapezoidal
rule does the same, without growth, on a stiff transient.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.divergence import DivergenceGuard
from .._tracing import select
from .._types import Flag, Scalar
from .step import Proposal, Step

# These three were tuned on 7,000 fixed-step solves by every order, with and without
# noise, of linear, forced, discontinuous and nonlinear problems.
# Below one, since the trapezoidal rule rings with a ratio of -0.9 where the step times
# the rate is 38.
_MIN_GROWTH = 0.9
# Five in a row exceed this.
_MAX_OSCILLATIONS = 4
# An error within this many standard deviations of the noise so far may be that noise.
_DEVIATIONS = 10


class AdamsGuard(eqx.Module):
    """The guard, and what it takes to find the residual and the error of a step."""

    shared: DivergenceGuard
    # Of the slope at the start of the next step.
    forecast: Float[Array, " d"]
    noise: Scalar

    @classmethod
    def start(cls, y: Float[Array, " d"]) -> "AdamsGuard":
        zeros = jnp.zeros_like(y)
        return cls(DivergenceGuard.start(y, zeros), zeros, jnp.zeros((), y.dtype))

    def observe(
        self,
        step: Step,
        slope: Float[Array, " d"],
        proposal: Proposal,
        afresh: Flag,
        order: int,
    ) -> tuple["AdamsGuard", Flag]:
        """Take in a step and its first slope, and say whether the solve is unstable."""
        y, dt, slope, proposal = jax.lax.stop_gradient(
            (step.y, step.dt, slope, proposal)
        )
        restarted = AdamsGuard.start(y).shared.with_size_of(self.shared)
        guard = select(afresh, restarted, self.shared)
        residual = jnp.where(afresh, 0, slope - self.forecast)
        noise = jnp.hypot(self.noise, proposal.noise)
        # The error is that of the present step, so a controller can always escape.
        error = proposal.error_per_miss * jnp.abs(residual) - _DEVIATIONS * noise
        # Noise and rounding alternate too, and would fill the count ahead of a jump.
        residual = jnp.where(guard.is_visible(error), residual, 0)
        guard = guard.record(
            y + proposal.increment, slope, error, dt, residual, _MIN_GROWTH
        )
        diverges = jnp.any(guard.diverges(error, order, _MAX_OSCILLATIONS))
        return AdamsGuard(guard, proposal.forecast, noise), diverges
