"""A window's linearised model, and its exact smoother.

Every mean is a deviation from a reference trajectory. Once that is nearly the answer,
the rounding of the scan is relative to the remainder, and not to the solution.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._gaussian import Blocks, Conditional, Gaussian
from ..._gaussian.smoother import filter_chain, smooth_whitened
from ..._linalg import matmul
from ..._model.observation import ODEObservation
from ..._priors import IntegratedWiener
from ..._scan import Schedule
from ..._tracing import prepend, select, take
from .layout import Layout


class Nodes(eqx.Module):
    """The filter and the smoother at each node."""

    # Before each step's update.
    predicted: Float[Array, "k n d"]
    filtered: Float[Array, "k+1 n d"]
    smoothed: Float[Array, "k+1 n d"]
    # The filter's, in the units of the layout.
    factors: Float[Array, "k+1 1 rows rank"]
    # As if the incoming state's unit were one.
    whitened_residuals: Float[Array, "k 1 d 1"]


class LinearWindow(eqx.Module):
    layout: Layout
    start: Gaussian
    # Each step's prediction from the reference, less the reference at its end.
    offsets: Float[Array, "k n d"]
    observations: ODEObservation

    @property
    def blocks(self) -> Blocks:
        return Blocks.dense(self.offsets.shape[-1])

    def smooth(self, schedule: Schedule) -> Nodes:
        # The scan sees only the rows that the observations leave free, since their
        # covariance has full rank. `embeddings` restores the others.
        layout, blocks = self.layout, self.blocks
        size = self.offsets.shape[1]
        rank, order = self.start.factor.shape[-1], self.observations.order
        units = layout.centred_units
        embeddings = jax.vmap(lambda x: _embedding(x, rank))(self.observations)
        embeddings = take(prepend(self.start, embeddings), layout.nodes)

        steps = jax.vmap(self._step)(
            take(embeddings, slice(-1)),
            self.observations,
            self.offsets,
            (layout.ratios(size), layout.shrinkage, layout.noise, units[1:]),
            layout.active,
        )
        out = filter_chain(steps, (size - order) * blocks.group, schedule)
        states = prepend(Gaussian.standard(out.state.mean[0]), out.state)
        factors = matmul(embeddings.factor, states.factor)

        units = units[:, None, None, None]
        filtered = embeddings.mean + matmul(embeddings.factor, states.mean * units)
        revision = matmul(factors, smooth_whitened(out.backward, schedule) * units)
        filtered, revision = map(jax.vmap(blocks.unpack), (filtered, revision))
        return Nodes(
            predicted=self._predict(filtered[:-1]),
            filtered=filtered,
            smoothed=filtered + revision,
            factors=factors,
            whitened_residuals=out.whitened_residual * units[:1],
        )

    def _predict(self, before: Float[Array, "k n d"]) -> Float[Array, "k n d"]:
        size = before.shape[1]
        transition, _ = IntegratedWiener().discretise(size - 1, self.layout.dts[0])
        moved = matmul(transition[None], before * self.layout.ratios(size)[..., None])
        return jax.vmap(select)(self.layout.active, moved + self.offsets, before)

    def _step(
        self,
        before: Gaussian,
        observation: ODEObservation,
        offset: Float[Array, "n d"],
        scales: tuple[Array, ...],
        active: Array,
    ) -> Conditional:
        """The observation's residual and the free rows, given the last free rows."""
        blocks, (ratios, shrinkage, noise, unit) = self.blocks, scales
        transition, noise_factor = IntegratedWiener().discretise(len(ratios) - 1, unit)
        transition = transition * ratios[None]

        def stacked(rows: Array, residual: Array | int = 0) -> Array:
            parts = [observation.observed(rows) - residual, observation.free(rows)]
            return jnp.concatenate(parts, axis=1)

        mean = blocks.apply(transition, before.mean) + blocks.pack(offset)
        step = Conditional(
            stacked(blocks.apply(transition, before.factor)) * shrinkage,
            Gaussian(
                stacked(mean, observation.residual) / unit,
                stacked(blocks.lift(noise_factor)) * noise,
            ),
        )
        # Padding keeps the state, and observes noise alone.
        _, rows, rank = step.gain.shape
        observed = jnp.eye(rows, k=observation.order * blocks.group, dtype=unit.dtype)
        observed = jnp.where(jnp.arange(rows)[:, None] < blocks.group, observed, 0)
        keep = jnp.eye(rows, rank, k=-blocks.group, dtype=unit.dtype)
        rest = Gaussian(jnp.zeros_like(mean), observed[None])
        return select(active, step, Conditional(keep[None], rest))


def _embedding(observation: ODEObservation, rank: int) -> Gaussian:
    """Every row is `mean + factor @ free rows`."""
    free = Gaussian.standard(jnp.zeros((1, rank, 1), observation.residual.dtype))
    mean = observation.complete(free.mean, observation.residual)
    return Gaussian(mean, observation.complete(free.factor))
