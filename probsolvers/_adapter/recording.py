"""Where the steps of a solve ended, whatever its controller and its `SaveAt`."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

# The key in a solution's `stats`.
STEP_ENDS = "step_ends"
# So that memory does not grow with `max_steps`. This is the default of that.
_MAX_RECORDED = 4096


class RecordingSteps(diffrax.AbstractAdjoint):
    """Adds `t0` and the ends of the first accepted steps to `stats`, in forward time.

    `inf` pads them. The solve must save something else too.
    """

    adjoint: diffrax.AbstractAdjoint

    def loop(
        self,
        *,
        saveat: diffrax.SaveAt,
        init_state: Any,
        max_steps: int | None,
        **kwargs: Any,
    ) -> Any:
        subs, treedef = jax.tree.flatten(
            saveat.subs, is_leaf=lambda x: isinstance(x, diffrax.SubSaveAt)
        )
        saved = treedef.flatten_up_to(init_state.save_state)
        count = min(max_steps or _MAX_RECORDED, _MAX_RECORDED)
        # An event's time overwrites the last slot if all are full, so that is spare.
        slots = jnp.full(count + 2, jnp.inf, saved[0].ts.dtype)
        subs = [*subs, diffrax.SubSaveAt(t0=True, steps=True, fn=_nothing)]
        saved = [*saved, dataclasses.replace(saved[0], ts=slots, ys=None)]
        final, stats = self.adjoint.loop(
            saveat=eqx.tree_at(lambda x: x.subs, saveat, subs),
            init_state=dataclasses.replace(init_state, save_state=saved),
            max_steps=max_steps,
            **kwargs,
        )
        *saved, own = final.save_state
        final = dataclasses.replace(final, save_state=treedef.unflatten(saved))
        return final, stats | {STEP_ENDS: jax.lax.stop_gradient(own.ts)}


def _nothing(*_: Any) -> None:
    return None
