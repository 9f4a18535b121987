import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._tracing import take
from ..._types import RealLike, Scalar
from ..interpolation import FilterInterpolation, Segment
from ..record import StepRecord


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

    def locate(self, t: RealLike, left: bool = True) -> Int[Array, ""]:
        """The step that holds `t`."""
        ends = self.times[1:]
        passed = ends < t if left else ends <= t
        return jnp.sum(passed & (ends < ends[-1]), dtype=jnp.int32)

    def segment_at(
        self, t: RealLike, index: Int[Array, ""], segments: Segment
    ) -> Segment:
        lost = (self.failed != 0) & (t > self.times[-1])
        valid = (~lost).astype(self.failed.dtype)
        return dataclasses.replace(take(segments, index), valid=valid)


class WindowInterpolation(diffrax.AbstractLocalInterpolation):
    """The filters' Hermite polynomial, through the smoothed means of a window."""

    t0: RealLike
    t1: RealLike
    trace: Trace

    def evaluate(
        self, t0: RealLike, t1: RealLike | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        trace = self.trace
        index = trace.locate(t0, left)
        return FilterInterpolation(
            trace.times[index],
            trace.times[index + 1],
            trace.segment_at(t0, index, trace.segments),
            take(trace.records, index),
        ).evaluate(t0)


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
