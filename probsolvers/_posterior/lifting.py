"""Lets a solver pass extra data through Diffrax's `y`, unseen by the user's code.

`SaveAt` can save only what is in `y`, or comes from the interpolation in its place.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
from jaxtyping import PyTree

from .._types import RealLike


class Lifted(eqx.Module):
    mean: PyTree
    extra: PyTree


class LiftedTerm(diffrax.AbstractTerm):
    """Diffrax checks a term on the lifted `y0`; the solver calls it on the mean."""

    term: diffrax.AbstractTerm

    def vf(self, t: RealLike, y: PyTree, args: Any) -> PyTree:
        return self.term.vf(t, y.mean if isinstance(y, Lifted) else y, args)

    def contr(self, t0: RealLike, t1: RealLike, **kwargs: Any) -> PyTree:
        return self.term.contr(t0, t1, **kwargs)

    def prod(self, vf: PyTree, control: PyTree) -> PyTree:
        return self.term.prod(vf, control)

    def vf_prod(self, t: RealLike, y: PyTree, args: Any, control: PyTree) -> PyTree:
        return self.term.vf_prod(t, y, args, control)


class LiftedController(diffrax.AbstractStepSizeController):
    controller: diffrax.AbstractStepSizeController

    def wrap(self, direction: Any) -> "LiftedController":
        return LiftedController(self.controller.wrap(direction))

    def init(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: Lifted,
        dt0: Any,
        args: Any,
        func: Callable,
        error_order: RealLike | None,
    ) -> tuple[Any, Any]:
        end, state = self.controller.init(
            terms, t0, t1, y0.mean, dt0, args, func, error_order
        )
        if isinstance(self.controller, diffrax.ConstantStepSize):
            # XLA would fold a constant span into the step times, but not where reverse
            # mode recomputes them. A target on a step's end could then change steps.
            state = jax.lax.optimization_barrier(state)
        return end, state

    def adapt_step_size(
        self,
        t0: RealLike,
        t1: RealLike,
        y0: Lifted,
        y1_candidate: Lifted,
        args: Any,
        y_error: PyTree,
        error_order: RealLike,
        controller_state: Any,
    ) -> tuple[Any, ...]:
        return self.controller.adapt_step_size(
            t0,
            t1,
            y0.mean,
            y1_candidate.mean,
            args,
            y_error,
            error_order,
            controller_state,
        )


class _LiftedCondition(eqx.Module):
    condition: Callable
    saveat: diffrax.SaveAt

    def __call__(self, t: RealLike, y: Lifted, args: Any, **kwargs: Any) -> Any:
        unwrapped = dict(
            solver=kwargs["solver"].solver,
            stepsize_controller=kwargs["stepsize_controller"].controller,
            saveat=self.saveat,
        )
        return self.condition(t, y.mean, args, **(kwargs | unwrapped))


def lift_event(event: diffrax.Event, saveat: diffrax.SaveAt) -> diffrax.Event:
    """An event whose conditions see the mean, and the user's own arguments."""
    conditions = jax.tree.map(
        lambda fn: _LiftedCondition(fn, saveat), event.cond_fn, is_leaf=callable
    )
    return diffrax.Event(conditions, event.root_finder, event.direction)
