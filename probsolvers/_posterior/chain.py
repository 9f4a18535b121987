"""A Gauss–Markov chain over the saved times, and its Kalman filter and smoother."""

import functools as ft

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._gaussian import Blocks, Conditional, Gain, Gaussian, LinearObservation
from .._linalg import diagonal, matmul
from .._scan import long_scan
from .._tracing import select


class Observations(eqx.Module):
    """At each time, `residual = matrix @ latent + noise_std * standard normal`."""

    matrix: Float[Array, "*times blocks size latent"]
    # Each column is filtered alike.
    residual: Float[Array, "*times blocks size columns"]
    noise_std: Float[Array, "*times blocks size"]
    present: Bool[Array, "*times blocks size"]


class Update(eqx.Module):
    """One of a Kalman filter. The first two are zero where a datum is missing."""

    whitened: Float[Array, "*times blocks size columns"]
    # The logarithm of each datum's density at a residual of zero.
    log_peak: Float[Array, "*times blocks size"]
    filtered: Gaussian
    # The whitened state after the update before, given that after this one.
    backward: Conditional


class Chain(eqx.Module):
    """A zero-mean Gauss–Markov chain, which `reverse` runs from the last time.

    Each latent state is `gain` times the one before, plus `noise` times a standard
    normal. The state before the first is standard normal.
    """

    gain: Float[Array, "times blocks latent latent"]
    noise: Float[Array, "times blocks latent width"]
    reverse: bool = eqx.field(default=True, static=True)

    def sample(
        self,
        key: PRNGKeyArray,
        readout: Float[Array, "times blocks rows latent"],
        columns: int,
    ) -> Float[Array, "times blocks rows columns"]:
        """`readout` times one path of the chain, for each of `columns` components."""
        times, count, size, width = self.noise.shape
        dtype = self.noise.dtype

        def step(
            latent: Array, inputs: tuple["Chain", Array, Array]
        ) -> tuple[Array, Array]:
            link, readout, key = inputs
            draw = jax.random.normal(key, (count, width, columns), dtype)
            latent = matmul(link.gain, latent) + matmul(link.noise, draw)
            return latent, matmul(readout, latent)

        keys = jax.random.split(key, times + 1)
        last = jax.random.normal(keys[-1], (count, size, columns), dtype)
        inputs = (self, readout, keys[:-1])
        return jax.lax.scan(step, last, inputs, reverse=self.reverse)[1]

    def as_one_block(self, count: int) -> "Chain":
        """A shared block stands for `count` of them."""
        return jax.tree.map(jax.vmap(ft.partial(_joined_blocks, count)), self)

    def filter(self, observations: Observations, count: int, smooths: bool) -> Update:
        """A shared block stands for `count` of them.

        They are joined if the observations have one block. Unless it `smooths`, the
        updates have an empty `backward`.
        """
        _, num_blocks, _, size = observations.matrix.shape
        columns = observations.residual.shape[-1]
        zeros = jnp.zeros((num_blocks, size, columns), self.gain.dtype)

        def match(matrix: Array) -> Array:
            if num_blocks < count:
                return _joined_blocks(count, matrix)
            return jnp.broadcast_to(matrix, (count, *matrix.shape[1:]))

        # Doing a step again is faster than storing its every reflection.
        @ft.partial(jax.checkpoint, prevent_cse=False)
        def step(
            latent: Gaussian, inputs: tuple["Chain", Observations]
        ) -> tuple[Gaussian, Update]:
            link, observed = inputs
            link = Conditional(match(link.gain), Gaussian(zeros, match(link.noise)))
            update = observe(link.push(latent), observed, size * smooths)
            if smooths:
                # Or the chain's noise would widen each time that it is conditioned.
                noise = update.backward.noise.compress()
                update = eqx.tree_at(lambda x: x.backward.noise, update, noise)
            return update.filtered, update

        inputs = (self, observations)
        start = Gaussian.standard(zeros)
        return long_scan(step, start, inputs, reverse=self.reverse)


def _joined_blocks(count: int, matrix: Float[Array, "blocks rows width"]) -> Array:
    each = jnp.broadcast_to(matrix, (count, *matrix.shape[1:]))
    return Blocks.diagonal(count).to_dense(each)[None]


def observe(latent: Gaussian, observed: Observations, num_earlier: int) -> Update:
    """The factor's first `num_earlier` sources are the whitened state before."""
    present = observed.present
    # A missing datum becomes one that says nothing about the state.
    matrix = jnp.where(present[..., None], observed.matrix, 0)
    noise_std = jnp.where(present, observed.noise_std, 1)
    residual = jnp.where(present[..., None], observed.residual, 0)
    # Rows of order one keep their squares in range.
    unit = jax.lax.stop_gradient(noise_std + jnp.max(jnp.abs(matrix), axis=-1))
    unit = jnp.where(unit > 0, unit, 1)[..., None]
    matrix, residual = matrix / unit, residual / unit
    residual = residual - matmul(matrix, latent.mean)
    observation = LinearObservation(residual, matrix, noise_std / unit[..., 0])
    query = Gaussian.standard(latent.mean[:, :num_earlier]).factor
    gain = Gain.of(observation, latent.factor, jnp.ones(len(unit), unit.dtype), query)

    log_std = jnp.log(diagonal(gain.state.observed)) + jnp.log(unit[..., 0])
    log_peak = jnp.where(present, -jnp.log(2 * jnp.pi) / 2 - log_std, 0)
    whitened = gain.whiten(residual)
    filtered = Gaussian(latent.mean + gain.state.given(whitened).mean, gain.factor)
    return Update(whitened, log_peak, filtered, gain.backward(residual))


def links_of(backward: Conditional, end: Conditional, reverse: bool) -> Conditional:
    """Each whitened state of a filter, given the next. The final one has `end`.

    `reverse` is the direction of the filter.
    """

    def shift(x: Array, last: Array) -> Array:
        return jnp.concatenate([last[None], x[:-1]] if reverse else [x[1:], last[None]])

    return jax.tree.map(shift, backward, end)


def centred(links: Conditional, reverse: bool) -> tuple[Chain, Gaussian]:
    """The chain of these links without their means, and each state's distribution."""

    def step(state: Gaussian, link: Conditional) -> tuple[Gaussian, Gaussian]:
        state = link.push(state).compress()
        return state, state

    start = Gaussian.standard(links.noise.mean[0])
    marginals = long_scan(step, start, links, reverse=reverse)
    return Chain(links.gain, links.noise.factor, reverse), marginals


def joined(links: Conditional, kept: Bool[Array, " times"]) -> Conditional:
    """Each state, given the next one that is `kept`. The links run from the last."""
    identity = Conditional.identity(links.noise.mean[0])

    def step(after: Conditional, inputs: tuple) -> tuple[Conditional, Conditional]:
        link, is_kept = inputs
        both = link.compose(after)
        both = Conditional(both.gain, both.noise.compress())
        return select(is_kept, identity, both), both

    return long_scan(step, identity, (links, kept), reverse=True)
