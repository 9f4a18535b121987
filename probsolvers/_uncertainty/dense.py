"""A reference that is kept whole, to give the error at times chosen after the solve."""

import dataclasses
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Scalar
from .global_error import Estimate, Yardstick
from .reference import Problem, Reference, series_within
from .search import Stepping, Values, find_steps

# The search sees a filter's means, and the smoothed ones may err this many times less.
_SMOOTHING_GAIN = 10


class DenseReference(eqx.Module):
    """It holds arrays and no field, so a solution with one can be batched and stored.

    Its times are forward ones, and `inf` pads it.
    """

    ts: Float[Array, " steps+1"]
    # Each step's polynomial, as in `Proposal`, and its `Reference.error`.
    nodes: Float[Array, " degree"]
    differences: Float[Array, "steps degree+1 size"]
    error: Float[Array, "steps size"]
    # The time unit of its series.
    unit: Scalar
    yardstick: Yardstick
    has_resets: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        values: Values,
        stepping: Stepping,
        adjoint: diffrax.AbstractAdjoint,
    ) -> Self:
        """For a solve of which `values` are samples, at the sorted `problem.ts`."""
        steps, is_lost = find_steps(problem, values, stepping, _SMOOTHING_GAIN)
        ts, differences, error = problem.solve_densely(steps, adjoint)
        # Rounding may have swamped the solution at any time since the sample before.
        before = jnp.append(problem.t0, problem.ts[:-1])
        trusted = ts[1:] <= jnp.min(jnp.where(is_lost, before, jnp.inf))
        return cls(
            ts=ts,
            nodes=jnp.asarray(problem.method.nodes, error.dtype),
            differences=differences,
            error=jnp.where(trusted[:, None], error, jnp.inf),
            unit=steps.first,
            yardstick=Yardstick.of(problem, values, stepping),
            has_resets=problem.resets is not None,
        )

    def estimate(
        self, ts: Float[Array, " times"], ys: Float[Array, "times size"], count: int
    ) -> Estimate:
        """The error of `ys`, with `count` Taylor coefficients of the solution."""

        def at(t: Scalar) -> Reference:
            slot = jnp.clip(jnp.searchsorted(self.ts, t) - 1, 0, len(self.error) - 1)
            error = jnp.where(self.ts[slot + 1] < jnp.inf, self.error[slot], jnp.inf)
            error = jnp.where(t <= self.ts[slot + 1], error, jnp.inf)
            step = (t, self.ts[slot], self.ts[slot + 1], self.differences[slot])
            t, t0, t1, differences = (jnp.where(error[0] < jnp.inf, x, 0) for x in step)
            options = (list(self.nodes), self.unit, count, self.has_resets)
            series = series_within(t, t0, t1, differences, *options)
            return Reference(jnp.stack(series), error)

        return self.yardstick.compare(ts, ys, jax.vmap(at)(ts))


class DenseOutput(diffrax.DenseInterpolation):
    """A filter's, with what `smooth` needs to know of the rest of `probsolve`."""

    reference: DenseReference | None = None
    has_uncertain_inputs: bool = eqx.field(default=False, static=True)

    @classmethod
    def of(cls, dense: diffrax.DenseInterpolation, **additions: Any) -> Self:
        own = {x.name: getattr(dense, x.name) for x in dataclasses.fields(dense)}
        return cls(**(own | additions))
