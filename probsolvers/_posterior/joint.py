"""Posteriors that are jointly Gaussian over their times, and so can take data."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._adapter.flattening import Flattening
from .._adapter.uncertain import Uncertain
from .._gaussian import Gaussian
from .._linalg import matmul
from .._types import Scalar
from .base import AbstractPosterior, sample_shape
from .data import Data, traced_numbers
from .process import Process

Observe = Callable[[PyTree], PyTree] | None


class Inputs(eqx.Module):
    """The uncertain numbers in `(y0, args)`: `mean + factor @ z`.

    z are the first sources of the posterior's `Process`.
    """

    mean: Float[Array, " numbers"]
    factor: Float[Array, "numbers sources"]
    flattening: Flattening

    def given(self, sources: Gaussian) -> "Inputs":
        mean, factor = (
            x[0, : self.factor.shape[1]] for x in (sources.mean, sources.factor)
        )
        mean = self.mean + matmul(self.factor, mean)[:, 0]
        return Inputs(mean, matmul(self.factor, factor), self.flattening)

    def as_uncertain(self) -> Uncertain:
        mean = self.flattening.unravel(self.mean[None])
        return Uncertain(mean, cov=matmul(self.factor, self.factor.T))


class AbstractGaussianPosterior(AbstractPosterior):
    """A posterior that is jointly Gaussian over its times, and so has a likelihood."""

    _flattening: eqx.AbstractVar[Flattening]
    _inputs: eqx.AbstractVar[Inputs | None]

    @abc.abstractmethod
    def _mean_rows(self) -> Float[Array, "times order d"]:
        """The mean, finite at every time."""

    @abc.abstractmethod
    def _has_band(self) -> Bool[Array, " times"]:
        """Where the std is finite."""

    @abc.abstractmethod
    def _process(self) -> Process:
        """The deviation from the mean, finite at every time."""

    @property
    def inputs(self) -> Uncertain:
        """The joint distribution of the `Uncertain` inputs.

        Its `mean` and `std` are like the pair `(y0, args)`, with `None` in the place of
        what is certain.
        """
        self._check_unbatched()
        if self._inputs is None:
            raise AttributeError(
                "A posterior has `inputs` only if `y0` or `args` holds an `Uncertain`."
            )
        return self._inputs.as_uncertain()

    def log_likelihood(
        self, data: PyTree, *, noise_std: PyTree, observe: Observe = None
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
        return self._log_likelihood(data, traced_numbers(noise_std), observe)

    def condition(
        self, data: PyTree, *, noise_std: PyTree, observe: Observe = None
    ) -> "ConditionedPosterior":
        """The posterior given noisy data at `ts`. Times after the data are a forecast.

        The arguments are those of `log_likelihood`, but data at a time whose `std` is
        `inf` are an error. The result is exact for this Gaussian. If the data lie
        beyond where the ODE is nearly linear, use `assimilate`.
        """
        return self._condition(data, traced_numbers(noise_std), observe)

    @eqx.filter_jit
    def _log_likelihood(
        self, data: PyTree, noise_std: PyTree, observe: Observe
    ) -> Scalar:
        process = self._process()
        given, residual, lost = self._compare(data, noise_std, observe)
        return jnp.where(lost, -jnp.inf, process.log_likelihood(given, residual))

    @eqx.filter_jit
    def _condition(
        self, data: PyTree, noise_std: PyTree, observe: Observe
    ) -> "ConditionedPosterior":
        process, known = self._process(), self._has_band()
        given, residual, lost = self._compare(data, noise_std, observe)
        residual = eqx.error_if(
            residual,
            lost,
            "`data` has a value at a time that the solve did not reach, or whose `std` "
            "is `inf`. Mark it as missing, with NaN.",
        )
        shift, process, sources = process.condition(given, residual)
        return ConditionedPosterior(
            ts=self.ts,
            _mean=self._mean_rows().reshape(shift.shape) + shift,
            _known=known,
            _deviation=process,
            _flattening=self._flattening,
            _inputs=self._inputs and self._inputs.given(sources),
        )

    def _compare(
        self, data: PyTree, noise_std: PyTree, observe: Observe
    ) -> tuple[Data, Float[Array, "times m"], Bool[Array, ""]]:
        """The data that have a band, their residual, and whether others were given."""
        known, means = self._has_band(), self._mean_rows().reshape(len(self.ts), -1)
        given, lost = Data.of(data, noise_std, observe, self._flattening, means, known)
        return given, given.residual(means), lost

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


class ConditionedPosterior(AbstractGaussianPosterior):
    """The posterior given data, from `condition` or `assimilate`.

    It can be conditioned again, on further data.
    """

    ts: Float[Array, " times"]
    _mean: Float[Array, "times size"]
    _known: Bool[Array, " times"]
    _deviation: Process
    _flattening: Flattening
    _inputs: Inputs | None

    @property
    @eqx.filter_jit
    def mean(self) -> PyTree:
        return self._as_state(self._mean_rows(), self._has_band())

    @property
    @eqx.filter_jit
    def std(self) -> PyTree:
        return self._as_std(self._process().std()[:, None])

    @property
    def cov(self) -> Float[Array, "times size size"]:
        return self._cov_of(tuple(range(self._mean.shape[-1])))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        return self._sample(key, sample_shape(shape))

    @eqx.filter_jit
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> PyTree:
        def one(key: PRNGKeyArray) -> PyTree:
            values = self._mean + self._process().sample(key)
            return self._as_state(values[:, None], self._known)

        samples = jax.vmap(one)(jax.random.split(key, math.prod(shape)))
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), samples)

    @eqx.filter_jit
    def _cov_of(self, components: tuple[int, ...]) -> Float[Array, "times k k"]:
        cov = self._process().cov(np.array(components))
        return jnp.where(self._known[:, None, None], cov, jnp.inf)

    def _mean_rows(self) -> Float[Array, "times 1 size"]:
        return self._mean[:, None]

    def _has_band(self) -> Bool[Array, " times"]:
        self._check_unbatched()
        return self._known

    def _process(self) -> Process:
        self._check_unbatched()
        return self._deviation
