import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._adapter.flattening import Flattening, flatten_series
from .._types import Scalar
from .base import AbstractPosterior
from .chain import Innovations
from .data import check_data, check_noise, observation_matrix


class AbstractGaussianPosterior(AbstractPosterior):
    """A posterior that is jointly Gaussian over its times, and so has a likelihood."""

    _flattening: eqx.AbstractVar[Flattening]

    @abc.abstractmethod
    def _mean_rows(self) -> Float[Array, "times order d"]:
        """The mean, finite at every time."""

    @abc.abstractmethod
    def _has_band(self) -> Bool[Array, " times"]:
        """Where the std is finite."""

    @abc.abstractmethod
    def _whiten(
        self,
        residual: Float[Array, "times size"],
        noise: Float[Array, "times size"],
        present: Bool[Array, "times size"],
        mixing: Float[Array, "size state"] | None,
    ) -> Innovations:
        """For `residual`, the data less `mixing` times the mean."""

    def log_likelihood(
        self,
        data: PyTree,
        *,
        noise_std: PyTree,
        observe: Callable[[PyTree], PyTree] | None = None,
    ) -> Scalar:
        """The log marginal likelihood of noisy data at `ts`, summed over all of them.

        **Arguments:**

        - `data`: shaped like `mean`, or like `jax.vmap(observe)(mean)`. NaN means
            missing. Data at a time whose `std` is `inf` give `-inf`.
        - `noise_std`: the standard deviation of the Gaussian noise on the data. It is a
            number, or a pytree whose leaves broadcast to those of `data`. On complex
            data, the two parts each have half of its variance.
        - `observe`: a linear function of the state. It makes the cost cubic in the
            state size, so mark unobserved components with NaN if the state is large.
        """
        # Under `filter_jit` a number is static, so a new one would compile anew.
        noise_std = jax.tree.map(
            lambda x: np.asarray(x, float) if isinstance(x, int | float) else x,
            noise_std,
        )
        return self._log_likelihood(data, noise_std, observe)

    @eqx.filter_jit
    def _log_likelihood(
        self,
        data: PyTree,
        noise_std: PyTree,
        observe: Callable[[PyTree], PyTree] | None,
    ) -> Scalar:
        if observe is not None and not callable(observe):
            raise TypeError(
                "`observe` must be a function of the state. For a matrix, pass "
                "`observe=lambda y: matrix @ y`."
            )
        flattening = self._flattening
        means = self._mean_rows()
        expected = flattening.unravel(means)
        if observe is not None:
            expected = jax.vmap(observe)(expected)
        values = check_data(data, expected, flattening.dtype)
        noise = check_noise(noise_std, expected, flattening.dtype)
        given = ~jnp.isnan(values)
        present = given & self._has_band()[:, None]
        noise = eqx.error_if(
            noise,
            given & ~(jnp.isfinite(noise) & (noise >= 0)),
            "`noise_std` must be finite and not negative. Train its logarithm.",
        )
        values = eqx.error_if(
            values,
            present & jnp.isinf(values),
            "`data` holds an infinity. Mark missing values with NaN.",
        )
        residual = values - flatten_series(expected, flattening.dtype)

        mixing = None
        if observe is not None:
            mixing = observation_matrix(
                lambda flat: observe(flattening.unravel(flat.reshape(means.shape[1:]))),
                means.reshape(len(means), -1),
            )
        innovations = self._whiten(residual, noise, present, mixing)
        total = eqx.error_if(
            innovations.log_likelihood(),
            innovations.log_peak == jnp.inf,
            "`noise_std` is zero where the solution is known exactly, as at `t0`, so "
            "the data have no density. Pass a positive `noise_std`.",
        )
        return jnp.where(jnp.any(given & ~present), -jnp.inf, total)

    def _check_unbatched(self) -> None:
        if self.ts.ndim != 1:
            raise ValueError(
                "This posterior is a batch, returned by `jax.vmap`. Use it inside the "
                "vmapped function, or as in `jax.vmap(lambda p: p.std)(posterior)`."
            )

    def _as_state(
        self, rows: Float[Array, "times order d"], known: Bool[Array, " times"]
    ) -> PyTree:
        return self._flattening.unravel(jnp.where(known[:, None, None], rows, jnp.inf))

    def _as_std(self, rows: Float[Array, "times order d"]) -> PyTree:
        known = self._has_band()[:, None, None]
        return self._flattening.unravel_std(jnp.where(known, rows, jnp.inf))
