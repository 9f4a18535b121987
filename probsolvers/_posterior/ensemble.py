from typing import TYPE_CHECKING, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._adapter.flattening import Flattening
from .._linalg import norm
from .._types import Flag
from .base import AbstractPosterior, sample_shape


def member_mean(values: Float[Array, "members *shape"]) -> Float[Array, "*shape"]:
    """The mean, which is exact where all members agree."""
    return values[0] + jnp.mean(values - values[:1], axis=0)


class EnsemblePosterior(AbstractPosterior):
    """The posterior of a randomised solver: trajectories that are equally likely.

    `std` and `cov` are the unbiased estimates. At a time that some member did not reach
    they are `inf`, as is the mean; `samples` keeps what the other members found.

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
            jnp.where(reached, member_mean(own), jnp.inf),
            jnp.where(valid, ts, jnp.inf),
            jnp.where(valid[..., None], values, jnp.inf),
            slots,
            flattening,
        )

    @property
    @eqx.filter_jit
    def samples(self) -> PyTree:
        """Every trajectory, shaped like `mean` with a leading axis over the members."""
        return self._flattening.unravel(self._values[..., None, :])

    @property
    @eqx.filter_jit
    def mean(self) -> PyTree:
        return self._as_state(member_mean(self._aligned()))

    @property
    @eqx.filter_jit
    def std(self) -> PyTree:
        deviations = jnp.moveaxis(self._deviations(), 0, -1)
        std = norm(deviations) / (deviations.shape[-1] - 1) ** 0.5
        return self._flattening.unravel_std(self._as_rows(std))

    @property
    def cov(self) -> Float[Array, "times size size"]:
        return self._cov_of(None)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> PyTree:
        """Members, drawn with replacement, with `shape` as leading axes."""
        aligned = self._aligned()
        chosen = jax.random.randint(
            key, sample_shape(shape), 0, len(aligned), jnp.int32
        )
        return self._as_state(aligned[chosen])

    if not TYPE_CHECKING:  # Or every misspelt member would pass the type check.

        def __getattr__(self, name: str) -> NoReturn:
            if name == "error":
                raise AttributeError(
                    "An ensemble has no signed `error`. Use its `std`, or solve with a "
                    "solver that is not randomised."
                )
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
        reached = jnp.isfinite(self.ts)[:, None, None]
        return jnp.where(reached, products / (len(deviations) - 1), jnp.inf)

    def _equally_likely(self, key: PRNGKeyArray, count: int) -> PyTree:
        return self._as_state(self._aligned())

    def _aligned(self) -> Float[Array, "members times size"]:
        """The members at `ts`, with zeros in the place of infinities."""
        if self.ts.ndim != 1:
            raise ValueError(
                "This posterior is a batch of ensembles. Use it inside the vmapped "
                "function, or as in `jax.vmap(lambda p: p.std)(posterior)`."
            )
        values = jnp.take_along_axis(self._values, self._slots[..., None], axis=1)
        return jnp.where(jnp.isfinite(self.ts)[None, :, None], values, 0)

    def _deviations(self) -> Float[Array, "members times size"]:
        aligned = self._aligned()
        return aligned - member_mean(aligned)[None]

    def _as_state(self, values: Float[Array, "*batch times size"]) -> PyTree:
        return self._flattening.unravel(self._as_rows(values))

    def _as_rows(
        self, values: Float[Array, "*batch times size"]
    ) -> Float[Array, "*batch times 1 size"]:
        reached = jnp.broadcast_to(jnp.isfinite(self.ts)[:, None], values.shape)
        return jnp.where(reached, values, jnp.inf)[..., None, :]
