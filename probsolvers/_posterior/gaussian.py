import dataclasses
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._adapter.flattening import Flattening
from .._checks import check_integer
from .._gaussian import Blocks
from .._linalg import hypot, matmul, powers, safe_reciprocal, smallest_scale
from .._tracing import take
from .base import sample_shape
from .chain import Chain
from .crossing import Crossing
from .joint import AbstractGaussianPosterior
from .observable import Linear
from .process import Process


class ErrorMatch(eqx.Module):
    """The deviation becomes `gain` times the filter's, plus `error` times one standard
    normal that all times share. Both are given for each Taylor coefficient.
    `error` is `inf` where it could not be estimated."""

    gain: Float[Array, "*times n d"]
    error: Float[Array, "*times n d"]


class GaussianPosterior(AbstractGaussianPosterior):
    """The posterior of an ODE filter: a Gaussian process, seen at the times `ts`.

    Every value at a time that the solve did not reach is `inf`, as in Diffrax.
    """

    # Users store posteriors, so the order and shapes of these arrays are a format.
    ts: Float[Array, " times"]
    output_scale: Float[Array, "times ..."]
    """The prior's scale at each time: (times,), or (times, d) per dimension."""
    _reached: Bool[Array, " times"]
    # The means, as Taylor coefficients for the time unit `_dt`.
    _dt: Float[Array, " times"]
    _coefficients: Float[Array, "times n d"]
    # Their deviation is `_unit * _readout @ latent`, where `_chain` gives the latent
    # state, and `_factor` is a factor of the covariance of `_readout @ latent`.
    _unit: Float[Array, "times blocks"]
    _readout: Float[Array, "times blocks rows latent"]
    _factor: Float[Array, "times blocks rows latent"]
    _chain: Chain
    _flattening: Flattening
    _blocks: Blocks = eqx.field(static=True)
    _derivative: int = eqx.field(default=0, static=True)
    _match: ErrorMatch | None = None
    _inputs: ClassVar[None] = None

    @property
    @eqx.filter_jit
    def mean(self) -> PyTree:
        return self._as_state(self._mean_rows(), self._reached)

    @property
    @eqx.filter_jit
    def std(self) -> PyTree:
        factor, weights = self._state_rows(self._factor)
        std = jax.vmap(self._blocks.std)(factor, jnp.abs(weights[..., 0]))
        if match := self._matched_rows():
            std = hypot(match.gain * std, match.error)
        return self._as_std(std)

    @property
    @eqx.filter_jit
    def error(self) -> PyTree:
        """With `ErrorMatchedScale`, the estimate of the exact solution less `mean`."""
        match = self._matched_rows()
        if match is None:
            raise AttributeError(
                "A filter's posterior has `error` only with "
                "`calibration=ErrorMatchedScale()`."
            )
        return self._as_state(match.error, self._has_band())

    @property
    @eqx.filter_jit
    def cov(self) -> Float[Array, "times size size"]:
        blocks = self._blocks

        def dense(factor: Array) -> Array:
            cov = blocks.to_dense(matmul(factor, factor.mT))
            return blocks.unpack_rows(blocks.unpack_rows(cov).T)

        cov = jax.vmap(dense)(jnp.multiply(*self._state_rows(self._factor)))
        return self._as_cov(cov, slice(None))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        return self._sample(key, sample_shape(shape))

    def derivative(self, k: int) -> "GaussianPosterior":
        """A posterior like this one, over the `k`-th time derivative of the state."""
        check_integer("k", k)
        highest = (
            self._coefficients.shape[-2] - self._flattening.order - self._derivative
        )
        if not 0 <= k <= highest:
            raise ValueError(
                f"`k` must be between 0 and {highest}, got {k}. For higher ones, "
                "solve with a larger `num_derivatives`."
            )
        return dataclasses.replace(self, _derivative=self._derivative + k)

    def _matched(
        self, error: Float[Array, "times n d"], rest: Float[Array, "times n d"]
    ) -> "GaussianPosterior":
        """With this `error`, and with its own std scaled to `rest`."""
        std = jax.vmap(self._blocks.std)(self._factor, self._unit)
        # Where the filter claims certainty, there is nothing to scale.
        width = std + jnp.finfo(std.dtype).eps * rest + smallest_scale(std.dtype)
        # Apart from the gradient, since the square of `width` may underflow.
        unit = 1 / jax.lax.stop_gradient(width)
        gain = (rest * unit) / (width * unit)
        return dataclasses.replace(self, _match=ErrorMatch(gain, error))

    def _at_event(self, crossing: Crossing) -> Self:
        process, match, times = self._process(), self._match, len(self.ts)
        if match is None:
            # Its blocks cannot hold the move to the true event, so its own band stays.
            by_state = jnp.tile(crossing.by_state[None, None], (times, 1, 1))
            delay = process.mapped(Linear(by_state, by_state[..., :0])).std()
            rest, error = crossing.at_event(delay)[0], crossing.offset
            crossing = dataclasses.replace(crossing, error=error, rest=rest)
            return dataclasses.replace(self, _crossing=crossing)
        error = process.shared[..., 0]
        rest = dataclasses.replace(process, shared=process.shared[..., :0]).std()
        crossing, *new = crossing.of_error(error, rest)
        order, rows = self._flattening.order, crossing.rows[:, None]
        change, ratio = (
            x.reshape(times, order, -1)
            for x in (
                new[0] - error,
                jnp.where(rows, new[1] * safe_reciprocal(rest), 1),
            )
        )
        change = change * safe_reciprocal(self._weights())[..., None]
        gain = jnp.concatenate(
            [match.gain[:, :order] * ratio, match.gain[:, order:]], 1
        )
        match = ErrorMatch(gain, match.error.at[:, :order].add(change))
        return dataclasses.replace(self, _match=match, _crossing=crossing)

    def _process(self) -> Process:
        blocks, match, times = self._blocks, self._matched_rows(), len(self.ts)
        # Components may differ in noise and gaps, so they cannot share a block.
        layout = Blocks(blocks.count * blocks.columns, blocks.group, 1)

        def of_state(matrix: Array) -> Array:
            rows = jnp.multiply(*self._state_rows(matrix))
            rows = jnp.broadcast_to(rows, (times, layout.count, *rows.shape[2:]))
            return rows * jax.vmap(layout.pack)(match.gain) if match else rows

        error = (match.error if match else self._mean_rows()).reshape(times, -1, 1)
        readout, factor = map(of_state, (self._readout, self._factor))
        shared = error if match else error[..., :0]
        return Process(shared, readout, factor, self._chain, blocks.group)

    @eqx.filter_jit
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> PyTree:
        readout = jnp.multiply(*self._state_rows(self._readout))

        def one(key: PRNGKeyArray) -> PyTree:
            deviation = self._chain.sample(key, readout, self._blocks.columns)
            rows = jax.vmap(self._blocks.unpack)(deviation)
            if match := self._matched_rows():
                # The chain has used the key's first `len(ts) + 1` offspring.
                key = jax.random.fold_in(key, len(self.ts) + 1)
                rows = match.gain * rows + match.error * jax.random.normal(
                    key, (), rows.dtype
                )
            return self._as_state(self._mean_rows() + rows, self._has_band())

        samples = jax.vmap(one)(jax.random.split(key, math.prod(shape)))
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), samples)

    def _cov_of(self, components: tuple[int, ...]) -> Float[Array, "times k k"]:
        # Without the d × d matrices of `cov`.
        shape = (self._flattening.order, *dataclasses.astuple(self._blocks))
        order, block, member, column = np.stack(np.unravel_index(components, shape))
        factor = jnp.multiply(*self._state_rows(self._factor))
        rows = factor[:, block, order * self._blocks.group + member]
        coupled = (block[:, None] == block) & (column[:, None] == column)
        cov = jnp.where(coupled[None], matmul(rows, rows.mT), 0)
        return self._as_cov(cov, np.array(components))

    def _as_cov(
        self, cov: Float[Array, "times k k"], components: slice | np.ndarray
    ) -> Float[Array, "times k k"]:
        """From the filter's own covariance."""
        if match := self._matched_rows():
            gain, error = (
                x.reshape(len(x), -1, 1)[:, components]
                for x in (match.gain, match.error)
            )
            cov = gain * cov * gain.mT + error * error.mT
        return jnp.where(self._has_band()[:, None, None], cov, jnp.inf)

    def _derivatives(self) -> slice:
        return slice(self._derivative, self._derivative + self._flattening.order)

    def _weights(self) -> Float[Array, "times order"]:
        """What turns the state's Taylor coefficients into derivatives in user time."""
        self._check_unbatched()
        wanted = self._derivatives()
        factorials = [float(math.factorial(k)) for k in range(wanted.stop)]
        rates = jax.vmap(
            lambda dt: powers(self._flattening.direction / dt, wanted.stop)
        )
        return (rates(self._dt) * jnp.array([factorials], self._dt.dtype))[:, wanted]

    def _mean_rows(self) -> Float[Array, "times order d"]:
        return self._weights()[..., None] * self._coefficients[:, self._derivatives()]

    def _matched_rows(self) -> ErrorMatch | None:
        if self._match is None:
            return None
        match = take(self._match, (slice(None), self._derivatives()))
        error = jnp.where(self._has_band()[:, None, None], match.error, 0)
        return ErrorMatch(match.gain, self._weights()[..., None] * error)

    def _has_band(self) -> Bool[Array, " times"]:
        if self._match is None:
            return self._reached
        return self._reached & jnp.isfinite(self._match.error[..., 0, 0])

    def _state_rows(
        self, matrix: Float[Array, "times blocks rows latent"]
    ) -> tuple[Array, Float[Array, "times blocks order*group 1"]]:
        """The rows of `matrix` that belong to the state, and the unit of each."""
        weights = jax.vmap(self._blocks.spread)(self._weights())
        wanted, group = self._derivatives(), self._blocks.group
        rows = matrix[:, :, wanted.start * group : wanted.stop * group]
        return rows, weights * self._unit[:, :, None, None]
