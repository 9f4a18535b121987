import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._adapter.flattening import Flattening
from .._linalg import hypot
from .base import sample_shape
from .crossing import Crossing
from .joint import AbstractGaussianPosterior
from .process import Process


class ErrorPosterior(AbstractGaussianPosterior):
    """The posterior of a classical solver: its answer, and an estimate of its error.

    The deviation from `mean` is `error` times one standard normal that all times and
    components share, plus independent noise for what the estimate may miss. Where no
    estimate could be made, `mean` is still the solver's answer, and the rest is `inf`.
    """

    ts: Float[Array, " times"]
    _mean: Float[Array, "times size"]
    # Both are zero where the error is not `_known`.
    _error: Float[Array, "times size"]
    _rest: Float[Array, "times size"]
    _known: Bool[Array, " times"]
    _flattening: Flattening
    _inputs: ClassVar[None] = None

    @property
    @eqx.filter_jit
    def mean(self) -> PyTree:
        self._check_unbatched()
        return self._flattening.unravel(self._mean[:, None])

    @property
    @eqx.filter_jit
    def error(self) -> PyTree:
        """The estimate of the exact solution less `mean`, shaped like `mean`."""
        return self._as_state(self._error[:, None], self._has_band())

    @property
    @eqx.filter_jit
    def std(self) -> PyTree:
        return self._as_std(hypot(self._error, self._rest)[:, None])

    @property
    def cov(self) -> Float[Array, "times size size"]:
        return self._cov_of(None)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        return self._sample(key, sample_shape(shape))

    @eqx.filter_jit
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> PyTree:
        known, (times, size) = self._has_band(), self._mean.shape
        draws = jax.random.normal(key, (*shape, 1 + times * size), self._mean.dtype)
        shared, own = draws[..., :1, None], draws[..., 1:].reshape(*shape, times, size)
        with jax.numpy_rank_promotion("allow"):
            values = self._mean + shared * self._error + own * self._rest
            values = jnp.where(known[:, None], values, jnp.inf)
        return self._flattening.unravel(values[..., None, :])

    @eqx.filter_jit
    def _cov_of(self, components: tuple[int, ...] | None) -> Float[Array, "times k k"]:
        known = self._has_band()
        chosen = np.arange(self._mean.shape[1])[list(components or ()) or slice(None)]
        error, rest = self._error[:, chosen, None], self._rest[:, chosen, None]
        own = jnp.where(chosen[None, :, None] == chosen, rest**2, 0)
        return jnp.where(known[:, None, None], error * error.mT + own, jnp.inf)

    def _at_event(self, crossing: Crossing) -> Self:
        crossing, error, rest = crossing.of_error(self._error, self._rest)
        return dataclasses.replace(self, _error=error, _rest=rest, _crossing=crossing)

    def _mean_rows(self) -> Float[Array, "times 1 size"]:
        return jnp.where(self._has_band()[:, None], self._mean, 0)[:, None]

    def _has_band(self) -> Bool[Array, " times"]:
        self._check_unbatched()
        return self._known

    def _process(self) -> Process:
        self._check_unbatched()
        return Process.independent(self._error[..., None], self._rest)
