import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._adapter.flattening import Flattening, flatten_series
from .._linalg import hypot_or_inf, matmul, norm
from .base import AbstractPosterior, sample_shape
from .cloud import Cloud, cloud_points, moments, points
from .crossing import Crossing
from .history import History
from .inputs import Inputs
from .joint import AbstractGaussianPosterior
from .mapped import AbstractStatePosterior
from .observable import Observable
from .process import Process

_NO_PROBLEM = (
    "This posterior cannot solve its ODE again for the data, since it follows a "
    "nonlinear `apply_reset`, or comes from a file of an earlier release. Use one new "
    "`probsolve`, with `WithResets` for resets at known times. Or pass "
    "`max_iterations=0`, which is right only if the data lie close to the mean."
)
# A function's remainder of this many roundings is no more than those.
_ROUNDINGS = 16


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
    # How many of the last `_columns` are for the points of a cubature.
    _num_points: int = eqx.field(default=0, static=True)
    # It widens `_columns`.
    _cloud: Cloud | None = None
    # Whether the ODE is, so that it needs no `_cloud` and no `_history`.
    _is_affine: bool = eqx.field(default=True, static=True)
    # Whether the propagation looks beyond the linearisation, also of a function.
    _widens: bool = eqx.field(default=False, static=True)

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
        std = jnp.where(self._has_spread()[:, None], norm(self._spread()), jnp.inf)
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
        columns = self._spread()
        z = jax.random.normal(first, (*shape, columns.shape[-1]), self._dtype)
        moves = jnp.einsum("tik,...k->...ti", columns, z, precision="highest")
        with jax.numpy_rank_promotion("allow"):
            moves = moves if self._shift is None else moves + self._shift
            moves = jnp.where(self._has_spread()[:, None], moves, jnp.inf)
        moves = self._flattening.unravel(moves[..., None, :])
        return jax.tree.map(jnp.add, self.numerical.sample(second, shape), moves)

    @eqx.filter_jit
    def _cov_of(self, components: tuple[int, ...]) -> Float[Array, "times k k"]:
        self._check_unbatched()
        columns = self._spread()[:, np.array(components)]
        cov = self.numerical._cov_of(components) + matmul(columns, columns.mT)
        return jnp.where(self._has_spread()[:, None, None], cov, jnp.inf)

    @property
    def _dtype(self) -> np.dtype:
        return self._flattening.dtype

    def _mean_rows(self) -> Float[Array, "times 1 size"]:
        mean = flatten_series(self.numerical.mean, self._dtype)
        mean = jnp.where(self._known[:, None], mean, 0)
        return (mean if self._shift is None else mean + self._shift)[:, None]

    def _has_band(self) -> Bool[Array, " times"]:
        return self._has_spread() & self._gaussian()._has_band()

    def _process(self) -> Process:
        return self._gaussian()._process().with_sources(self._spread())

    def _spread(self, always: bool = False) -> Float[Array, "times size more"]:
        cloud = self._cloud
        return self._columns if cloud is None else cloud.widened(self._columns, always)

    def _has_spread(self) -> Bool[Array, " times"]:
        return self._known if self._cloud is None else self._known & self._cloud.known

    def _num_inputs(self) -> int:
        return self._columns.shape[-1] - self._num_points

    def _to_solve_again(self) -> History | None:
        self._gaussian()
        if self._history is None and not self._is_affine:
            raise ValueError(_NO_PROBLEM)
        return self._history

    def _at_event(self, crossing: Crossing) -> Self:
        numerical: Any = self.numerical
        if isinstance(numerical, AbstractStatePosterior):
            numerical = numerical._at_event(crossing)  # pyright: ignore[reportAttributeAccessIssue]
            crossing = numerical._crossing
        none = jnp.zeros((len(crossing.by_args), 0), self._dtype)
        inputs, cloud = self._inputs, self._cloud
        moves = inputs.factor[len(inputs.mean) - len(none) :] if inputs else none
        if cloud is not None:
            remainders = crossing.of_columns(cloud.remainders, none)[1]
            cloud = dataclasses.replace(cloud, remainders=remainders)
        shift = self._shift
        if shift is not None:
            shift = crossing.of_columns(shift[..., None], none)[1][..., 0]
        crossing, columns = crossing.of_columns(self._columns, moves)
        parts = dict(_shift=shift, _columns=columns, _cloud=cloud, _crossing=crossing)
        return dataclasses.replace(self, numerical=numerical, **parts)

    def _through(
        self, observable: Observable, flattening: Flattening
    ) -> "UncertainPosterior":
        if not isinstance(self.numerical, AbstractStatePosterior):
            name = type(self.numerical).__name__
            raise TypeError(f"`map` cannot reach the uncertainty of a `{name}`.")
        mean = flatten_series(self.numerical.mean, self._dtype)
        mean = jnp.where(self._known[:, None], mean, 0)
        delays = self._crossing and self._crossing.by_sources(self._columns.shape[-1])
        point = (self.ts, mean, self._known)
        values, valid, linear = observable.linearise(*point, delays=delays)
        known, columns = jnp.all(valid, axis=1), linear(self._columns)

        def changes_at(z: Array, moves: Array) -> tuple[Array, Array]:
            ts = jnp.tile(self.ts[:, None], (1, len(z)))
            if delays is not None:
                ts = ts + matmul(delays[:, : z.shape[1]], z.T).astype(ts.dtype)
            each = jax.vmap(observable.linearise, (1, 2, None, 0), (2, 2, 0))
            at, valid, _ = each(ts, mean[..., None] + moves, self._known, z)
            valid = known & jnp.all(valid, axis=(1, 2))
            return jnp.where(valid[:, None, None], at - values[..., None], 0), valid

        shift, cloud = None, self._cloud
        if self._shift is not None:
            count = self._num_inputs()
            along, rest = jnp.split(self._columns, [count], axis=-1)
            z = jnp.asarray(points(rest.shape[-1], count), self._dtype)
            moves = matmul(along, z.T[None]) + len(z) ** 0.5 * rest
            changes, known = changes_at(z, self._shift[..., None] + moves)
            shift, columns = moments(changes, count)
        elif cloud is not None or (self._widens and not observable.is_affine):
            batches = cloud_points(columns.shape[-1])
            z = jnp.asarray(np.concatenate(batches), self._dtype)
            moves = matmul(self._columns, z.T[None])
            cloud = cloud or Cloud(0 * moves, jnp.zeros((), self._dtype), self._known)
            changes, valid = changes_at(z, moves + cloud.remainders)
            remainders = changes - matmul(columns, z.T[None])
            rounding = _ROUNDINGS * jnp.finfo(self._dtype).eps * jnp.abs(values)
            counts = valid[:, None, None] & (jnp.abs(remainders) > rounding[..., None])
            remainders = jnp.where(counts, remainders, 0)
            cloud = Cloud(remainders, cloud.share, cloud.known & valid)
            cloud = cloud.weighted_for(columns)
        numerical = self.numerical._through(observable.at_mean, flattening)
        return UncertainPosterior(
            ts=self.ts,
            numerical=numerical,
            _shift=shift,
            _columns=columns,
            _known=known,
            _flattening=flattening,
            _inputs=None,
            _cloud=cloud,
        )

    def _gaussian(self) -> AbstractGaussianPosterior:
        if not isinstance(self.numerical, AbstractGaussianPosterior):
            raise TypeError(
                "`log_likelihood` and `condition` need a Gaussian posterior, and this "
                f"solver gives an `{type(self.numerical).__name__}`. Use "
                "`log_marginal`, or solve with a deterministic solver or a filter."
            )
        return self.numerical
