"""The resets of a reference solve, whose own steps end exactly at them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.held import slack
from .._tracing import moving_with, replace_where
from .._types import RealLike, Scalar


class Resets(eqx.Module):
    """y becomes `fn(exact[i], y)` at the time `ts[i]`."""

    fn: Callable[[Scalar, Float[Array, " size"]], Float[Array, " size"]]
    # As for `Controller`.
    ts: Float[Array, " resets"]
    # In the user's time. They differ from the above by rounding.
    exact: Float[Array, " resets"]
    # Of the user's solve, in forward time.
    t1: Scalar

    @classmethod
    def of(
        cls,
        fn: Callable,
        ts: Array,
        direction: Scalar,
        t0: Scalar,
        t1: Scalar,
        step: Scalar,
    ) -> "Resets":
        """One at `t0` comes after a step that is lost in rounding. So the state before
        it can be saved, and its time has a derivative."""
        margin = slack(t0, t0)
        ts = direction * ts.astype(t0.dtype)
        ts = jnp.where(ts >= t0 - margin, ts, jnp.inf)
        ts = jnp.sort(jnp.append(ts, jnp.inf))
        first = t0 + jnp.maximum(margin, jnp.finfo(t0.dtype).eps * step)
        is_early = ts < first
        moved = moving_with(jnp.where(is_early, ts, 0), jax.lax.stop_gradient(first))
        return cls(fn, jnp.where(is_early, moved, ts), direction * ts, t1)

    def apply(
        self, t: RealLike, y: Float[Array, " size"], dropped: Float[Array, " size"]
    ) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """At the start of a step. `dropped` is what rounding has left out of `y`."""
        index = jnp.searchsorted(self.ts, t)
        is_due = self.ts[index] == t
        time = jnp.where(is_due, self.exact[index], t)
        return replace_where(
            is_due,
            lambda: (self.fn(time, y), jnp.zeros_like(dropped)),
            (y, dropped),
        )
