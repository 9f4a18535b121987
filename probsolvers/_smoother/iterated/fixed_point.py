"""Fixed-point smoothing across windows. A scan over each gives its conditionals."""

import dataclasses
import functools as ft
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._adapter.caller import Mode
from ..._adapter.field import time_direction
from ..._adapter.solver import StepOutput
from ..._filter.filter import Filter
from ..._gaussian import Conditional
from ..._posterior.base import SolveRequest
from ..._scan import Schedule
from ..._tracing import select
from ..._types import BoolLike
from ..backward import lengthen, step_backward
from ..dense import carry_backward
from ..fixed_point import (
    AbstractSmoother,
    SavedTimes,
    SmoothedSolve,
    SmootherState,
    Track,
)


def smooth_windows(
    solver: Any, filter: Filter, schedule: Schedule, request: SolveRequest
) -> tuple[diffrax.Solution, PyTree]:
    solve = SmoothedSolve(request, filter)
    smoother = ft.partial(_WindowSmoother, schedule=schedule)
    solution, ends = solve.run(smoother, solver, save_end=True)
    final: SmootherState = solution.solver_state

    # The solve ends with the step that holds its last time, so an event may cut a
    # window short. The targets that it erases leave no trace.
    start, lasts = solve.without_update(request.t0, final.inner.filter), []
    for last in map(start.unpack, ends):
        carried = lengthen(last.carried, step_backward(last.record, last.carried.gain))
        last = dataclasses.replace(last, carried=carried)
        lasts.append(select(final.num_steps > 0, last, start))

    stats = solution.stats | final.inner.counts.as_stats()
    solution = dataclasses.replace(solution, stats=stats)
    return solve.finish(solution, lasts, final.inner.filter, schedule)


class _WindowSmoother(AbstractSmoother):
    solver: Any
    times: list[SavedTimes]
    resume_from: PyTree
    nothing: Conditional
    mode: Mode
    schedule: Schedule = eqx.field(static=True)

    def _step(
        self, *inputs: Any, state: SmootherState, made_jump: BoolLike
    ) -> tuple[StepOutput, list[Conditional], list[Track]]:
        output = self.solver.step(*inputs, state.inner, made_jump)
        trace, direction = output[2]["trace"], time_direction(*inputs[:2])
        # `SaveAt(steps=...)` counts a window at its last step.
        ends = trace.times[1:]
        num_steps = state.num_steps + (ends == ends[-1]).astype(jnp.int32)
        carried, tracks = [], []
        for times, old in zip(self.times, state.tracks, strict=True):
            counts = jax.vmap(times.count, (0, None, 0))(ends, direction, num_steps)
            has_target = counts > jnp.append(old.count, counts[:-1])
            into, _, onward = carry_backward(
                trace.records, has_target, old.carried, self.schedule
            )
            carried.append(into)
            tracks.append(Track(onward, counts[-1], old.has_target))
        return output, carried, tracks
