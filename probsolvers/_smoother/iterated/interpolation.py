import dataclasses
from typing import TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._adapter.interpolation import AbstractStepInterpolation
from ..._filter.interpolation import FilterInterpolation, Segment, StepRecord
from ..._grid import locate
from ..._tracing import take
from ..._types import RealLike, Scalar

T = TypeVar("T")


class Trace(eqx.Module):
    """A window, as that many steps of a filter."""

    # Padding, and whatever follows a failure, repeats the last time.
    times: Float[Array, " k+1"]
    # The means given the whole window, but for the first, which came in.
    segments: Segment
    # The filter's mean at each step's start, which smoothing revises.
    starts: Float[Array, "k n d"]
    records: StepRecord
    # One or zero. Diffrax pads `dense_info` with float infinities.
    failed: Scalar

    @property
    def filter_segments(self) -> Segment:
        return dataclasses.replace(self.segments, start=self.starts)

    def segment_at(
        self, t: RealLike, index: Int[Array, ""], segments: Segment
    ) -> Segment:
        lost = (self.failed != 0) & (t > self.times[-1])
        valid = (~lost).astype(self.failed.dtype)
        return dataclasses.replace(take(segments, index), valid=valid)


class WindowInterpolation(AbstractStepInterpolation):
    """The filters' Hermite polynomial, through the smoothed means of a window."""

    t0: RealLike
    t1: RealLike
    trace: Trace

    def step_at(self, t: RealLike, each: T) -> tuple[RealLike, Segment, StepRecord, T]:
        """As for a filter, whose means the segment holds."""
        trace, index = self.trace, locate(self.trace.times, t, left=True)
        segment = trace.segment_at(t, index, trace.filter_segments)
        return trace.times[index], segment, *take((trace.records, each), index)

    def _at(self, t: RealLike, left: bool) -> PyTree:
        trace = self.trace
        index = locate(trace.times, t, left)
        return FilterInterpolation(
            trace.times[index],
            trace.times[index + 1],
            trace.segment_at(t, index, trace.segments),
            take(trace.records, index),
        ).evaluate(t)


def as_filter_steps(dense: diffrax.DenseInterpolation) -> diffrax.DenseInterpolation:
    """The dense output of a filter that took every step of every window."""
    trace: Trace = dense.infos["trace"]
    infos = dict(segment=trace.filter_segments, record=trace.records)
    return dataclasses.replace(
        dense,
        ts=jnp.append(dense.ts[0], trace.times[:, 1:]),
        ts_size=(dense.ts_size - 1) * trace.starts.shape[1] + 1,
        infos=jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), infos),
        interpolation_cls=FilterInterpolation,
    )
