"""The global error of any solve: a far more accurate reference, less its values."""

from typing import Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import hypot, safe_reciprocal
from .._posterior.neighbours import neighbouring
from .._tracing import take
from .._types import Scalar
from .method import quantised
from .reference import Problem, Reference
from .search import Stepping, Values, find_reference


class Estimate(eqx.Module):
    """The first three are zero where the error is not `known`."""

    error: Float[Array, "times size"]
    # The std of what `error` may miss.
    rest: Float[Array, "times size"]
    # The exact solution, as in `Reference`.
    series: Float[Array, "times count size"]
    known: Bool[Array, " times"]


class Yardstick(eqx.Module):
    """What an estimate needs to know of the whole solve."""

    t0: Scalar
    # As in `Values` and `Stepping`.
    peaks: Float[Array, " size"]
    eps: Float[Array, " size"]
    units: Float[Array, " size"]

    @classmethod
    def of(cls, problem: Problem, values: Values, stepping: Stepping) -> Self:
        return cls(problem.t0, values.peaks, values.eps, stepping.units(values.peaks))

    def compare(
        self,
        ts: Float[Array, " times"],
        ys: Float[Array, "times size"],
        reference: Reference,
    ) -> Estimate:
        """For one series, at forward times."""
        known = jnp.isfinite(ts) & jnp.all(jnp.isfinite(ys), axis=1)
        known = known & (reference.error[:, 0] < jnp.inf)
        series = jnp.where(known[:, None, None], reference.series, 0)
        errors = series[:, 0] - jnp.where(known[:, None], ys, 0)
        rounding = self.eps[None] * jnp.abs(series[:, 0])
        unresolved = quantised(jnp.where(known[:, None], reference.error, 0) + rounding)
        units = self.units[None]
        spread = _spread(errors / units, self.peaks / self.units) * units
        rest = hypot(unresolved, spread + neighbouring(errors))
        # The start is exact.
        uncertain = known & (ts > self.t0)
        return Estimate(errors, jnp.where(uncertain[:, None], rest, 0), series, known)


def estimate_errors(
    problem: Problem,
    saved: list[Float[Array, "_times size"]],
    eps: Float[Array, " size"],
    stepping: Stepping,
    adjoint: diffrax.AbstractAdjoint,
) -> list[Estimate]:
    """For each series in `saved`, from one reference.

    `problem.ts` holds their times, one series after another. `eps` is the precision of
    each component.
    """
    values = Values.of(problem, jnp.concatenate(saved), eps)
    order = jnp.argsort(problem.ts) if len(saved) > 1 else slice(None)
    reference = find_reference(
        eqx.tree_at(lambda x: x.ts, problem, problem.ts[order]),
        Values(values.ys[order], values.finite[order], values.peaks, eps),
        stepping,
        adjoint,
    )
    if not isinstance(order, slice):
        reference = take(reference, jnp.argsort(order))

    yardstick, estimates, start = Yardstick.of(problem, values, stepping), [], 0
    for ys in saved:
        rows = slice(start, start := start + len(ys))
        estimates.append(yardstick.compare(problem.ts[rows], ys, take(reference, rows)))
    return estimates


def _spread(
    errors: Float[Array, "times size"], peaks: Float[Array, " size"]
) -> Float[Array, "times size"]:
    """An error near the solution's size has spread to every component, and perhaps to
    the reference. This is of second order, so a small one adds nothing."""
    largest = jnp.max(peaks)
    worst = jnp.minimum(jnp.max(jnp.abs(errors), axis=1), largest)
    unit = safe_reciprocal(jax.lax.stop_gradient(largest))
    share = (worst * unit) * safe_reciprocal(largest * unit)
    return jnp.square(share)[:, None] * peaks[None] / 2
