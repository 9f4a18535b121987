"""How every Gaussian posterior deviates from its mean, and what data say about that.

A Kalman filter removes the Markov part from the data, and from each shared column. What
is left is a Bayesian linear regression. So all work is linear in the number of times.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._gaussian import Gaussian, split
from .._linalg import (
    diagonal,
    hypot,
    identity,
    matmul,
    norm,
    safe_reciprocal,
    solve_lower,
)
from .._tracing import take
from .._types import Scalar
from .chain import Chain, Observations, Update, centred, links_of
from .data import Data, total_log_density
from .observable import Linear


class Process(eqx.Module):
    """The deviation is `shared @ z`, plus `readout` times the state of `chain`.

    The standard normals z are the same at all times. Each block of the chain is for
    `group` components, and a block's rows run over the state's derivatives first.
    """

    shared: Float[Array, "times size sources"]
    readout: Float[Array, "times blocks rows latent"]
    # That of the covariance of the second part.
    factor: Float[Array, "times blocks rows width"]
    # It may have one block, that stands for independent copies.
    chain: Chain
    group: int = eqx.field(static=True)
    # Whether the second part is independent in each time and component.
    is_white: bool = eqx.field(default=False, static=True)

    @classmethod
    def independent(
        cls, shared: Float[Array, "times size sources"], std: Float[Array, "times size"]
    ) -> "Process":
        ones, readout = jnp.ones_like(std[:, :1, None, None]), std[..., None, None]
        chain = Chain(jnp.zeros_like(ones), ones)
        return cls(shared, readout, readout, chain, 1, is_white=True)

    def with_sources(self, more: Float[Array, "times size k"]) -> "Process":
        """They come first."""
        shared = jnp.concatenate([more, self.shared], axis=-1)
        return dataclasses.replace(self, shared=shared)

    def std(self) -> Float[Array, "times size"]:
        return hypot(
            self._unpack(norm(self.factor)[..., None])[..., 0], norm(self.shared)
        )

    def cov(self, components: np.ndarray) -> Float[Array, "times k k"]:
        shape = (self.shared.shape[1] // (self._count * self.group), self._count)
        order, block, member = np.unravel_index(components, (*shape, self.group))
        rows = self.factor[:, block, order * self.group + member]
        shared = self.shared[:, components]
        own = jnp.where((block[:, None] == block)[None], matmul(rows, rows.mT), 0)
        return own + matmul(shared, shared.mT)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "times size"]:
        first, second = jax.random.split(key)
        chain = jax.tree.map(self._for_each_block, self.chain)
        own = self._unpack(chain.sample(first, self.readout, 1))
        z = jax.random.normal(second, (1, self.shared.shape[2], 1), own.dtype)
        return (own + matmul(self.shared, z))[..., 0]

    def dense(
        self, matrix: Float[Array, "times blocks rows width"]
    ) -> Float[Array, "times size blocks*width"]:
        own = identity(self._count, matrix.dtype)[None, :, None, :, None]
        return self._unpack(
            (matrix[:, :, :, None] * own).reshape(*matrix.shape[:3], -1)
        )

    def mapped(self, linear: Linear) -> "Process":
        """The deviation of a linear function."""
        readout, factor = (self._mixed(linear, x) for x in (self.readout, self.factor))
        chain = self.chain.as_one_block(self._count)
        return Process(linear(self.shared), readout, factor, chain, readout.shape[2])

    def log_likelihood(self, data: Data) -> Scalar:
        return _regress(*self.whiten(data))[0]

    def whiten(self, data: Data) -> tuple[Float[Array, "*data columns"], Array]:
        """The residual and the shared columns, as in `Update`, and its `log_peak`."""
        if not self.is_white or data.linear is not None:
            updates = self._filter(data, smooths=False)
            return updates.whitened, updates.log_peak
        # The filter would have nothing to remember.
        std = jnp.where(data.present, hypot(self.readout[..., 0, 0], data.noise_std), 1)
        columns = jnp.concatenate([data.residual[..., None], self.shared], axis=-1)
        columns = jnp.where(data.present[..., None], columns, 0)
        log_peak = jnp.where(data.present, -jnp.log(2 * jnp.pi) / 2 - jnp.log(std), 0)
        return columns * safe_reciprocal(std)[..., None], log_peak

    def condition(
        self, data: Data
    ) -> tuple[Float[Array, "times size"], "Process", Gaussian, Scalar]:
        """The new mean less the old, the new process, the old z in the new one, and the
        log likelihood."""
        updates, reverse = self._filter(data, smooths=True), self.chain.reverse
        log_likelihood, sources = _regress(updates.whitened, updates.log_peak)
        last = take(updates.backward, 0)
        end = last.with_map(Gaussian.standard(last.noise.mean).factor)
        chain, states = centred(links_of(updates.backward, end, reverse), not reverse)

        mixes = data.linear is not None
        readout = self.dense(self.readout)[:, None] if mixes else self.readout
        whitened = matmul(readout, updates.filtered.factor)
        means = matmul(readout, updates.filtered.mean) + matmul(whitened, states.mean)
        group = self.shared.shape[1] if mixes else self.group
        new = Process(
            self.shared, whitened, matmul(whitened, states.factor), chain, group
        )
        # What the chain explains of the residual, and of each shared column.
        shift, explained = jnp.split(new._unpack(means), [1], axis=-1)
        shared = self.shared - explained
        shift = (shift + matmul(shared, sources.mean))[..., 0]
        # The likelihood carries the check that the data have a density.
        shift = jnp.where(jnp.isnan(log_likelihood), jnp.nan, shift)
        shared = matmul(shared, sources.factor)
        return shift, dataclasses.replace(new, shared=shared), sources, log_likelihood

    def _filter(self, data: Data, smooths: bool) -> Update:
        if data.linear is None:
            matrix, shared, pack = self.readout, self.shared, self._pack
        else:
            matrix = self._mixed(data.linear, self.readout)
            shared, pack = data.linear(self.shared), lambda x: x[:, None]
        columns = pack(jnp.concatenate([data.residual[..., None], shared], axis=-1))
        each = (pack(x[..., None])[..., 0] for x in (data.noise_std, data.present))
        return self.chain.filter(
            Observations(matrix, columns, *each), self._count, smooths
        )

    def _mixed(
        self, linear: Linear, matrix: Float[Array, "times blocks rows width"]
    ) -> Float[Array, "times 1 m blocks*width"]:
        each = matmul(self._pack(linear.by_state.mT).mT, matrix).swapaxes(1, 2)
        return each.reshape(len(each), 1, each.shape[1], -1)

    @property
    def _count(self) -> int:
        return self.readout.shape[1]

    def _for_each_block(self, x: Array) -> Array:
        return jnp.broadcast_to(x, (len(x), self._count, *x.shape[2:]))

    def _pack(self, x: Array) -> Float[Array, "times blocks rows k"]:
        (times, size, width), count = x.shape, self._count
        x = x.reshape(times, size // (count * self.group), count, self.group, width)
        return x.swapaxes(1, 2).reshape(times, count, size // count, width)

    def _unpack(self, x: Array) -> Float[Array, "times size k"]:
        times, count, rows, width = x.shape
        x = x.reshape(times, count, rows // self.group, self.group, width)
        return x.swapaxes(1, 2).reshape(times, count * rows, width)


def _regress(
    whitened: Float[Array, "*data columns"], log_peak: Float[Array, "*data"]
) -> tuple[Scalar, Gaussian]:
    """The log likelihood of the first column, and the weights of the others given it.

    It is their sum with standard normal weights, plus standard normal noise.
    """
    rows = whitened.reshape(-1, whitened.shape[-1]).T[None]
    residual, columns, count = rows[:, :1], rows[:, 1:], rows.shape[1] - 1
    prior = Gaussian.standard(columns[..., :1])
    if count == 0:
        return total_log_density(log_peak, residual), prior
    parts = split(
        jnp.concatenate([columns, prior.factor], axis=-1),
        jnp.pad(residual, [(0, 0), (0, 0), (0, count)]),
        count,
    )
    factor = solve_lower(parts.observed, prior.factor).mT
    total = total_log_density(log_peak, parts.rest)
    total = total - jnp.sum(jnp.log(diagonal(parts.observed)))
    return total, Gaussian(matmul(factor, parts.cross.mT), factor)
