"""For times that we made ourselves, ways round Diffrax's checks at run time.

A check calls back into Python, which `jax.export` refuses, and is slow to compile.
"""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class TrustedTimes(diffrax.AbstractAdjoint):
    """Puts our own times in the place of a `SubSaveAt`'s `t0=True`, past the checks."""

    adjoint: diffrax.AbstractAdjoint
    # By the index into the list `saveat.subs`, in forward time.
    ts: dict[int, Float[Array, " times"]]

    def loop(self, *, saveat: diffrax.SaveAt, init_state: Any, **kwargs: Any) -> Any:
        subs, saved = list(saveat.subs), list(init_state.save_state)
        for i, ts in self.ts.items():
            subs[i] = dataclasses.replace(subs[i], t0=False, ts=ts)
            saved[i] = _with_more_slots(saved[i], len(ts) - 1)
        return self.adjoint.loop(
            saveat=eqx.tree_at(lambda x: x.subs, saveat, subs),
            init_state=dataclasses.replace(init_state, save_state=saved),
            **kwargs,
        )


def _with_more_slots(saved: Any, count: int) -> Any:
    def grow(x: Array) -> Array:
        return jnp.broadcast_to(x[:1], (len(x) + count, *x.shape[1:]))

    ys = jax.tree.map(grow, saved.ys)
    return dataclasses.replace(saved, ts=grow(saved.ts), ys=ys)


class TrustedStepTo(diffrax.StepTo):
    def wrap(self, direction: Any) -> "TrustedStepTo":
        return TrustedStepTo(self.ts * direction)

    def init(self, *_: Any) -> tuple[Float[Array, ""], int]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.ts[1], 2
