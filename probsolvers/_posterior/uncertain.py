import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._adapter.flattening import Flattening, flatten_series
from .._linalg import hypot_or_inf, matmul, norm
from .base import AbstractPosterior, sample_shape
from .joint import AbstractGaussianPosterior, Inputs
from .process import Process


class UncertainPosterior(AbstractGaussianPosterior):
    """The posterior of a solve with `Uncertain` inputs.

    It is the sum of two independent parts: the solver's own posterior, and a Gaussian
    from the inputs. An ensemble's has no `log_likelihood` and no `condition`.
    """

    ts: Float[Array, " times"]
    numerical: AbstractPosterior
    """The posterior of the solve at the inputs' mean, as if they were certain."""
    # What the inputs add to the mean, and to the deviation for each standard normal.
    _shift: Float[Array, "times size"] | None
    _columns: Float[Array, "times size sources"]
    # Elsewhere those are zero.
    _known: Bool[Array, " times"]
    _flattening: Flattening
    _inputs: Inputs | None

    @property
    @eqx.filter_jit
    def mean(self) -> PyTree:
        self._check_unbatched()
        if self._shift is None:
            return self.numerical.mean
        return self._as_state(self._mean_rows(), self._known)

    @property
    @eqx.filter_jit
    def input_std(self) -> PyTree:
        """The part of `std` from the inputs. The other is `numerical.std`."""
        self._check_unbatched()
        std = jnp.where(self._known[:, None], norm(self._columns), jnp.inf)
        return self._flattening.unravel_std(std[:, None])

    @property
    @eqx.filter_jit
    def std(self) -> PyTree:
        return jax.tree.map(hypot_or_inf, self.input_std, self.numerical.std)

    @property
    def cov(self) -> Float[Array, "times size size"]:
        return self._cov_of(tuple(range(self._columns.shape[-2])))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        return self._sample(key, sample_shape(shape))

    @eqx.filter_jit
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> PyTree:
        self._check_unbatched()
        first, second = jax.random.split(key)
        z = jax.random.normal(first, (*shape, self._columns.shape[-1]), self._dtype)
        moves = jnp.einsum("tik,...k->...ti", self._columns, z, precision="highest")
        with jax.numpy_rank_promotion("allow"):
            moves = moves if self._shift is None else moves + self._shift
            moves = jnp.where(self._known[:, None], moves, jnp.inf)
        moves = self._flattening.unravel(moves[..., None, :])
        return jax.tree.map(jnp.add, self.numerical.sample(second, shape), moves)

    @eqx.filter_jit
    def _cov_of(self, components: tuple[int, ...]) -> Float[Array, "times k k"]:
        self._check_unbatched()
        columns = self._columns[:, np.array(components)]
        cov = self.numerical._cov_of(components) + matmul(columns, columns.mT)
        return jnp.where(self._known[:, None, None], cov, jnp.inf)

    @property
    def _dtype(self) -> np.dtype:
        return self._flattening.dtype

    def _mean_rows(self) -> Float[Array, "times 1 size"]:
        mean = flatten_series(self.numerical.mean, self._dtype)
        mean = jnp.where(self._known[:, None], mean, 0)
        return (mean if self._shift is None else mean + self._shift)[:, None]

    def _has_band(self) -> Bool[Array, " times"]:
        return self._known & self._gaussian()._has_band()

    def _process(self) -> Process:
        return self._gaussian()._process().with_sources(self._columns)

    def _gaussian(self) -> AbstractGaussianPosterior:
        if not isinstance(self.numerical, AbstractGaussianPosterior):
            raise TypeError(
                "`log_likelihood` and `condition` need a Gaussian posterior, and this "
                f"solver gives an `{type(self.numerical).__name__}`. Use "
                "`log_marginal`, or solve with a deterministic solver or a filter."
            )
        return self.numerical
