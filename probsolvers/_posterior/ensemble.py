import dataclasses
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._adapter.flattening import Flattening
from .._linalg import finite_part, hypot, norm, smallest_scale
from .._types import Flag
from .base import sample_shape
from .crossing import Crossing
from .mapped import AbstractStatePosterior
from .observable import Observable

# A spread of this many roundings is no more than those.
_ROUNDINGS = 4


def member_mean(values: Float[Array, "members *shape"]) -> Float[Array, "*shape"]:
    """The mean, which is exact where all members agree."""
    return values[0] + jnp.mean(values - values[:1], axis=0)


class SpreadMatch(eqx.Module):
    """The std of an ensemble becomes the hypotenuse of these two."""

    # It is `inf` where it could not be estimated.
    error: Float[Array, "times size"]
    rest: Float[Array, "times size"]

    def resized(
        self,
        deviations: Float[Array, "members times size"],
        mean: Float[Array, "times size"],
    ) -> Float[Array, "members times size"]:
        """Each member keeps its place among the others."""
        error, count = finite_part(self.error), len(deviations)
        std, eps = _std(deviations), jnp.finfo(mean.dtype).eps
        differ = std > _ROUNDINGS * eps * jnp.abs(mean) + smallest_scale(std.dtype)
        # Apart from the gradient, since the square of `std` may underflow.
        std = jnp.where(differ, std, 1)
        unit = 1 / jax.lax.stop_gradient(std)
        places = (deviations * unit[None]) / (std * unit)[None]
        # Members that only rounding sets apart line up along the error.
        even = ndtri((jnp.arange(count, dtype=std.dtype) + 0.5) / count)
        even = (even / _std(even))[:, None, None] * jnp.where(error < 0, -1, 1)[None]
        return jnp.where(differ[None], places, even) * hypot(error, self.rest)[None]


class EnsemblePosterior(AbstractStatePosterior):
    """The posterior of a randomised solver: trajectories that are equally likely.

    `std` and `cov` are the unbiased estimates. At a time that some member did not reach
    they are `inf`, as is the mean; `samples` keeps what the other members found.

    If the solver has no `scale`, the members' deviations from their mean are stretched,
    at each time and in each component, until `std` matches the estimated `error`. Where
    no estimate could be made, `std` is `inf` and `samples` are not stretched.

    After an event, `SaveAt(t1=True)` joins the members' ends, and `ts` holds their mean
    time. `sample_ts` has each member's own times.
    """

    # Users store posteriors, so the order and shapes of these arrays are a format.
    ts: Float[Array, " times"]
    sample_ts: Float[Array, "members times"]
    """Each member's own times. They differ from `ts` after an event or a failure."""
    _values: Float[Array, "members times size"]
    # Which of each member's values stands for each of `ts`.
    _slots: Int[Array, "members times"]
    _flattening: Flattening
    _match: SpreadMatch | None = None
    _inputs: ClassVar[None] = None

    @classmethod
    def of(
        cls,
        ts: Float[Array, "members times"],
        values: Float[Array, "members times size"],
        valid: Bool[Array, "members times"],
        join_ends: Flag,
        flattening: Flattening,
    ) -> "EnsemblePosterior":
        """From what Diffrax saved. With `join_ends`, each member's last value is its
        end, and the ends make up one time of `ts` even if events set them apart."""
        valid = valid & jnp.isfinite(ts) & jnp.all(jnp.isfinite(values), axis=-1)
        slots = jnp.arange(ts.shape[1], dtype=jnp.int32)
        shared = jnp.all(valid & (ts == ts[:1]), axis=0)
        last = jnp.max(jnp.where(valid, slots[None], -1), axis=1, keepdims=True)
        num_shared = jnp.sum(shared, dtype=jnp.int32)
        ends = (slots == num_shared) & (num_shared <= jnp.max(last)) & join_ends
        slots = jnp.where(ends[None], last, slots[None])

        reached = shared | ends
        own = jnp.where(reached[None], jnp.take_along_axis(ts, slots, axis=1), 0)
        return cls(
            ts=jnp.where(reached, member_mean(own), jnp.inf),
            sample_ts=jnp.where(valid, ts, jnp.inf),
            _values=jnp.where(valid[..., None], values, jnp.inf),
            _slots=slots,
            _flattening=flattening,
        )

    @property
    @eqx.filter_jit
    def samples(self) -> PyTree:
        """Every trajectory, shaped like `mean` with a leading axis over the members."""
        if self._match is None:
            return self._flattening.unravel(self._values[..., None, :])
        if self.ts.ndim > 1:
            return jax.vmap(lambda posterior: posterior.samples)(self)
        members = jnp.arange(len(self._slots))[:, None]
        values = self._values.at[members, self._slots].add(self._changes())
        return self._flattening.unravel(values[..., None, :])

    @property
    @eqx.filter_jit
    def mean(self) -> PyTree:
        return self._as_state(self._mean_rows(), jnp.isfinite(self.ts))

    @property
    @eqx.filter_jit
    def error(self) -> PyTree:
        """With no `scale`, the estimate of the exact solution less `mean`."""
        self._check_unbatched()
        if self._match is None:
            raise AttributeError(
                "An ensemble has a signed `error` only if its solver has no `scale`. "
                "Leave that out, or use its `std`."
            )
        return self._as_state(self._match.error, self._has_band())

    @property
    @eqx.filter_jit
    def std(self) -> PyTree:
        std = _std(self._deviations())
        return self._flattening.unravel_std(_as_rows(std, self._has_band()))

    @property
    def cov(self) -> Float[Array, "times size size"]:
        return self._cov_of(None)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        """Members, drawn with replacement, with `shape` as leading axes."""
        members = self._aligned() + self._changes()
        chosen = jax.random.randint(
            key, sample_shape(shape), 0, len(members), jnp.int32
        )
        return self._as_state(members[chosen], self._has_band())

    if not TYPE_CHECKING:  # Or every misspelt member would pass the type check.

        def __getattr__(self, name: str) -> PyTree:
            if name == "error":  # Python comes here after that property has raised.
                return object.__getattribute__(self, name)
            if name in ("log_likelihood", "condition"):
                raise AttributeError(
                    f"Only a Gaussian posterior has `{name}`, and this is an ensemble. "
                    "Use `log_marginal` or its `samples`, or solve with a filter or a "
                    "deterministic solver."
                )
            if name in ("derivative", "output_scale"):
                raise AttributeError(
                    f"Only a filter's posterior has `{name}`, and this is an ensemble. "
                    "Work with its `samples`, or solve with `EK0()` or `EK1()`."
                )
            raise AttributeError(f"`EnsemblePosterior` has no attribute `{name}`.")

    @eqx.filter_jit
    def _cov_of(self, components: tuple[int, ...] | None) -> Float[Array, "times k k"]:
        deviations = self._deviations()
        if components is not None:
            deviations = deviations[..., jnp.array(components)]
        products = jnp.einsum(
            "mti,mtj->tij", deviations, deviations, precision="highest"
        )
        reached = self._has_band()[:, None, None]
        return jnp.where(reached, products / (len(deviations) - 1), jnp.inf)

    def _equally_likely(self, key: PRNGKeyArray, count: int) -> PyTree:
        return self._as_state(self._aligned() + self._changes(), self._has_band())

    def _through(
        self, observable: Observable, flattening: Flattening
    ) -> "EnsemblePosterior":
        members, known = self._aligned() + self._changes(), self._has_band()
        each = jax.vmap(observable.linearise, (0, 0, None))
        values, valid, _ = each(self._aligned_ts(), members, known)
        ts = jnp.broadcast_to(self.ts, self._slots.shape)
        no = jnp.asarray(False)
        return self.of(ts, values, jnp.all(valid, axis=-1), no, flattening)

    def _at_event(self, crossing: Crossing) -> Self:
        """Its members have met the event already, but the reference has not."""
        if self._match is None:
            ts = self._aligned_ts()
            delays = jnp.where(crossing.rows[None], ts - self.ts[None], 0)
            rest = _std(jnp.sum(delays, axis=1)).astype(crossing.rest.dtype)
            crossing = dataclasses.replace(crossing, error=crossing.offset, rest=rest)
            return dataclasses.replace(self, _crossing=crossing)
        crossing, error, rest = crossing.of_error(
            finite_part(self._match.error), self._match.rest
        )
        match = SpreadMatch(jnp.where(self._has_band()[:, None], error, jnp.inf), rest)
        return dataclasses.replace(self, _match=match, _crossing=crossing)

    def _check_unbatched(self) -> None:
        if self.ts.ndim != 1:
            raise ValueError(
                "This posterior is a batch of ensembles. Use it inside the vmapped "
                "function, or as in `jax.vmap(lambda p: p.std)(posterior)`."
            )

    def _aligned(self) -> Float[Array, "members times size"]:
        """The members at `ts` as they were solved, with zeros for infinities."""
        self._check_unbatched()
        values = jnp.take_along_axis(self._values, self._slots[..., None], axis=1)
        return jnp.where(jnp.isfinite(self.ts)[None, :, None], values, 0)

    def _aligned_ts(self) -> Float[Array, "members times"]:
        """Each member's own time for each of `ts`."""
        return jnp.take_along_axis(self.sample_ts, self._slots, axis=1)

    def _mean_rows(self) -> Float[Array, "times size"]:
        return member_mean(self._aligned())

    def _deviations(self) -> Float[Array, "members times size"]:
        mean = self._mean_rows()
        own = self._aligned() - mean[None]
        return own if self._match is None else self._match.resized(own, mean)

    def _changes(self) -> Float[Array, "members times size"]:
        """What matching the error adds to the members at `ts`."""
        changes = self._deviations() - (self._aligned() - self._mean_rows()[None])
        return jnp.where(self._has_band()[None, :, None], changes, 0)

    def _has_band(self) -> Bool[Array, " times"]:
        if self._match is None:
            return jnp.isfinite(self.ts)
        return jnp.isfinite(self.ts) & jnp.isfinite(self._match.error[:, 0])

    def _as_state(
        self, values: Float[Array, "*batch times size"], known: Bool[Array, " times"]
    ) -> PyTree:
        return self._flattening.unravel(_as_rows(values, known))


def _std(deviations: Float[Array, "members *shape"]) -> Float[Array, "*shape"]:
    return norm(jnp.moveaxis(deviations, 0, -1)) / (len(deviations) - 1) ** 0.5


def _as_rows(
    values: Float[Array, "*batch times size"], known: Bool[Array, " times"]
) -> Float[Array, "*batch times 1 size"]:
    known = jnp.broadcast_to(known[:, None], values.shape)
    return jnp.where(known, values, jnp.inf)[..., None, :]
