"""The part of a solve between two times."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.held import slack
from .._adapter.results import RESULTS
from .._posterior.base import SolveRequest
from .._types import RealLike, Scalar

# A stretch has few steps, and would spend its time filling the default's buffers.
_CHECKPOINTS = 16
_SAVE_END = diffrax.SaveAt(subs=[diffrax.SubSaveAt(t1=True)])


def between(request: SolveRequest, t0: Scalar, t1: Scalar) -> SolveRequest:
    controller, dt0 = request.stepsize_controller, request.dt0
    if isinstance(controller, diffrax.StepTo):
        controller = _Through(controller.ts.astype(t0.dtype))
    elif isinstance(controller, diffrax.ConstantStepSize) and dt0 is not None:
        # Equal steps, of at most `dt0` but for rounding.
        span, eps = jnp.abs(t1 - t0), jnp.finfo(t0.dtype).eps
        count = jnp.ceil((span - 2 * slack(t1, t0)) / jnp.abs(dt0) * (1 - eps**0.5))
        dt0 = (1 + 2 * eps) * (t1 - t0) / jnp.maximum(count, 1)
    options = request.options | dict(progress_meter=diffrax.NoProgressMeter())
    adjoint = options["adjoint"]
    if type(adjoint) is diffrax.RecursiveCheckpointAdjoint and not adjoint.checkpoints:
        options["adjoint"] = diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
    return dataclasses.replace(
        request,
        t0=t0,
        t1=t1,
        dt0=dt0,
        saveat=_SAVE_END,
        stepsize_controller=controller,
        options=options,
        _numbers=None,
        _records_steps=True,
        _span=jnp.abs(request.t1 - request.t0),
    )


class _Through(diffrax.AbstractStepSizeController):
    """`StepTo`, for a solve over any part of its times."""

    ts: Float[Array, " times"]

    def wrap(self, direction: Any) -> "_Through":
        return _Through(jnp.append(self.ts * direction, jnp.inf))

    def init(
        self,
        terms: PyTree,
        t0: RealLike,
        t1: RealLike,
        y0: PyTree,
        dt0: None,
        args: Any,
        func: Callable,
        error_order: RealLike | None,
    ) -> tuple[Scalar, None]:
        return self._after(t0), None

    def adapt_step_size(self, t0: RealLike, t1: RealLike, *_: Any) -> tuple[Any, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return True, t1, self._after(t1), False, None, RESULTS.successful

    def _after(self, t: RealLike) -> Scalar:
        t = jnp.asarray(t)
        return self.ts[
            jnp.searchsorted(self.ts, t + slack(t, self.ts[0]), side="right")
        ]
