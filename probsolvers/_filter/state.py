import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int8

from .._adapter.caller import Mode
from .._adapter.carrier import AbstractCarrier
from .._adapter.divergence import DivergenceGuard
from .._adapter.flattening import Flattening
from .._adapter.rest import RestWatch
from .._adapter.results import RESULTS
from .._gaussian import Blocks, ScaledFactor
from .._linalg import powers
from .._types import Scalar
from .marginal import Marginal
from .prediction import Belief


class FilterState(AbstractCarrier):
    """What a filter carries from step to step. Diffrax holds `y`."""

    # These three are those of a `Belief`.
    higher: Float[Array, "n-order d"]
    dt: Scalar
    covariance: ScaledFactor
    # The root of the sum, over all updates, of the mean squared whitened residual.
    total_misfit: Float[Array, " scales"]
    num_updates: Scalar
    # That of time: 1 or -1, or 0 if a stored state does not say.
    direction: Int8[Array, ""]
    time_since_update: Scalar
    # The largest local error of the last update, or zero after a start.
    last_error: Scalar
    guard: DivergenceGuard
    # For a `MassMatrixTerm`, the projector onto the algebraic variables.
    algebraic: Float[Array, "d d"] | None
    # For an implicit filter, the stiff transient that its next step skips.
    shift: Float[Array, "order d"] | None
    mode: Mode
    watch: RestWatch | None = None

    def shifted(
        self, y: Float[Array, "order d"]
    ) -> tuple[Float[Array, "order d"], "FilterState", Float[Array, "order d"] | None]:
        """Where the next step starts, this state once it has, and the shift."""
        if self.shift is None:
            return y, self, None
        state = dataclasses.replace(self, shift=jnp.zeros_like(y))
        return y + self.shift, state, self.shift

    def belief(self, y: Float[Array, "order d"]) -> Belief:
        return Belief(y, self.higher, self.dt, self.covariance)

    def can_start(self, y: Float[Array, "order d"]) -> Bool[Array, "order d"]:
        """Where `y` and its slope are finite."""
        return jnp.isfinite(y) & jnp.isfinite(self.higher[:1])

    def updated(
        self, belief: Belief, **changes: Array | DivergenceGuard
    ) -> "FilterState":
        return dataclasses.replace(
            self,
            higher=belief.higher,
            dt=belief.dt,
            covariance=belief.covariance,
            time_since_update=jnp.zeros_like(self.dt),
            **changes,
        )

    def facing(self, direction: Scalar, blocks: Blocks) -> "FilterState":
        """The same Gaussian for a solve in `direction`: one may resume either way."""
        direction, factor = direction.astype(jnp.int8), self.covariance.factor
        odd = np.arange(factor.shape[1] // blocks.group) % 2 == 1
        flips = odd & (self.direction == -direction)[None]
        # Or XLA finds them anew in each pass over the state.
        signs = jax.lax.optimization_barrier(
            jnp.where(flips, -1, 1).astype(factor.dtype)
        )
        higher = self.higher * signs[-len(self.higher) :, None]
        return eqx.tree_at(
            lambda x: (x.higher, x.covariance.factor, x.direction),
            self,
            (higher, factor * blocks.spread(signs), direction),
        )

    def deviations(self, flattening: Flattening) -> Float[Array, "k size"]:
        return self._of_y(flattening).deviations()

    def with_deviations(
        self, rows: Float[Array, "k size"], flattening: Flattening
    ) -> "FilterState":
        """The higher derivatives are left to the restart that must follow."""
        lower = self._of_y(flattening).mapped(rows)
        factor = self.covariance.factor.at[:, : lower.shape[1]].set(lower)
        return eqx.tree_at(lambda x: x.covariance.factor, self, factor)

    def _of_y(self, flattening: Flattening) -> Marginal:
        factor, (count, size) = self.covariance.factor, self.higher.shape
        order = flattening.size // size
        group = factor.shape[1] // (order + count)
        blocks = Blocks(len(factor), group, size // (len(factor) * group))
        rates = powers(
            jnp.where(self.direction < 0, -1, 1).astype(self.dt.dtype) / self.dt, order
        )
        units = self.covariance.unit[:, None, None] * blocks.spread(rates)
        return Marginal(factor[:, : order * group], units, blocks)

    def check_overflow(self, result: diffrax.RESULTS) -> diffrax.RESULTS:
        """Means survive an overflow of the covariance's unit. A posterior does not."""
        overflow = self.covariance.is_out_of_range(jnp.max(self.guard.size))
        overflow = overflow | ~jnp.all(jnp.isfinite(self.total_misfit))
        return RESULTS.where(
            diffrax.is_okay(result) & overflow, RESULTS.nonfinite, result
        )
