"""Where the steps of a solve ended, whatever its controller and its `SaveAt`."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

# The key in a solution's `stats`.
STEP_ENDS = "step_ends"
# The default `max_steps`. It is fixed, so that memory does not grow with the steps.
_NUM_RECORDED = 4096


class RecordingSteps(diffrax.AbstractAdjoint):
    """Adds `t0` and the ends of the first accepted steps to `stats`, in forward time.

    `inf` pads them. The solve must save something else too.
    """

    adjoint: diffrax.AbstractAdjoint

    def loop(self, *, saveat: diffrax.SaveAt, init_state: Any, **kwargs: Any) -> Any:
        subs, treedef = jax.tree.flatten(
            saveat.subs, is_leaf=lambda x: isinstance(x, diffrax.SubSaveAt)
        )
        saved = treedef.flatten_up_to(init_state.save_state)
        # An event's time overwrites the last slot if all are full, so that is spare.
        slots = jnp.full(_NUM_RECORDED + 2, jnp.inf, saved[0].ts.dtype)
        subs = [*subs, diffrax.SubSaveAt(t0=True, steps=True, fn=_nothing)]
        saved = [*saved, dataclasses.replace(saved[0], ts=slots, ys=None)]
        final, stats = self.adjoint.loop(
            saveat=eqx.tree_at(lambda x: x.subs, saveat, subs),
            init_state=dataclasses.replace(init_state, save_state=saved),
            **kwargs,
        )
        *saved, own = final.save_state
        final = dataclasses.replace(final, save_state=treedef.unflatten(saved))
        return final, stats | {STEP_ENDS: jax.lax.stop_gradient(own.ts)}


def _nothing(*_: Any) -> None:
    return None
