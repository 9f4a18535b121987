"""The exact solution at the saved times, as a function of the inputs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._dependence import Dependence
from .._linalg import safe_reciprocal
from .._tracing import closed
from .._types import Scalar
from .dop853 import DOP853
from .method import Interval, Tolerance
from .reference import Problem, Steps
from .tangents import Lift, Tangents, TangentTolerance

# The solves of a central difference have this share of the tolerance, and at most this
# rtol. Its half width is at most that share of a std, unless their error forbids it.
_TIGHTER, _LOOSEST, _OF_STD = 0.01, 1e-6, 0.1


@dataclasses.dataclass(frozen=True)
class Flow:
    """A point is the flattened `y0`, followed by the uncertain numbers in `args`."""

    # The reference problem at `numbers`, and at any others.
    problem: Problem
    problem_for: Callable[[Float[Array, " numbers"]], Problem]
    numbers: Float[Array, " numbers"]
    steps: Steps
    adjoint: diffrax.AbstractAdjoint
    # The largest that each component has been.
    peaks: Float[Array, " size"]
    # That of the field and the resets on a point, and whether tangents show all of it.
    dependence: Dependence
    has_tangents: bool

    @property
    def size(self) -> int:
        return len(self.problem.y0)

    @property
    def point(self) -> Float[Array, " size+numbers"]:
        return jnp.concatenate([self.problem.y0, self.numbers])

    def __call__(
        self, point: Float[Array, " size+numbers"]
    ) -> tuple[Float[Array, "times size"], Bool[Array, " times"]]:
        """The solution from another point, which is zero where it is not known."""
        y0, numbers = jnp.split(point, [self.size])
        problem = dataclasses.replace(self.problem_for(numbers), y0=y0)
        return self._solve(problem, self.steps)

    @property
    def rtol(self) -> Scalar:
        """The least error that is allowed in a component, over its largest size."""
        own: Any = self.steps.tolerance
        return jnp.min(own.rtol + own.atol * safe_reciprocal(self.peaks))

    @staticmethod
    def widths(stds: Float[Array, " k"], rtol: Scalar) -> Float[Array, " k"]:
        """The half widths of central differences. Both are shares of the `sizes`."""
        widths = jnp.clip(_OF_STD * stds, jnp.sqrt(rtol), jnp.cbrt(rtol))
        return jax.lax.stop_gradient(widths)

    def sizes(
        self, rows: Int[np.ndarray, " n"], stds: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """Of those rows of the point. A derivative must stand out from the rounding of
        the solution, however small the std, and however close to zero the mean."""
        sizes = jnp.maximum(jnp.abs(self.point[rows]), stds)
        return jax.lax.stop_gradient(jnp.where(sizes > 0, sizes, 1))

    def jacobian(
        self, rows: Int[np.ndarray, " n"], stds: Float[Array, " n"]
    ) -> tuple[Float[Array, "times size n"], Array, Float[Array, " n"] | None]:
        """As `derivatives`, by those rows of the point, which have these stds."""
        sizes = self.sizes(rows, stds)
        directions = jnp.zeros((len(self.point), len(rows)), sizes.dtype)
        directions = directions.at[rows, np.arange(len(rows))].set(sizes)
        found, known, widths = self.derivatives(directions, stds / sizes)
        return (
            found / sizes[None, None],
            known,
            None if widths is None else widths * sizes,
        )

    def derivatives(
        self, directions: Float[Array, "size+numbers k"], stds: Float[Array, " k"]
    ) -> tuple[Float[Array, "times size k"], Array, Float[Array, " k"] | None]:
        """Along `directions` of the inputs' sizes; where they are known; and the half
        widths of any differences. Those and `stds` are multiples of the directions."""
        if self.has_tangents:
            return *self._tangents(directions), None
        own: Any = self.steps.tolerance
        rounding = self.problem.method.roundings * jnp.finfo(stds.dtype).eps
        rtol = jnp.maximum(jnp.minimum(_TIGHTER * self.rtol, _LOOSEST), rounding)
        atol = jnp.where(self.peaks > 0, rtol * self.peaks, _TIGHTER * own.atol)
        tolerance = Tolerance(jnp.minimum(own.rtol, rtol), jnp.minimum(own.atol, atol))
        steps = dataclasses.replace(self.steps, tolerance=tolerance)
        widths = self.widths(stds, rtol)
        moves = (directions * widths[None]).T
        points = self.point[None] + jnp.concatenate([moves, -moves])
        ys, known = jax.vmap(dataclasses.replace(self, steps=steps))(points)
        ahead, behind = jnp.split(jnp.moveaxis(ys, 0, -1), 2, axis=-1)
        slopes, known = (ahead - behind) / (2 * widths[None, None]), jnp.all(known, 0)
        return jnp.where(known[:, None, None], slopes, 0), known, widths

    def _tangents(
        self, directions: Float[Array, "size+numbers k"]
    ) -> tuple[Float[Array, "times size k"], Bool[Array, " times"]]:
        problem, count = self.problem, directions.shape[1] + 1
        starts, moves = jnp.split(directions.T, [self.size], axis=1)
        lift, resets = Lift(self.numbers, moves), problem.resets
        tolerance = jax.tree.map(
            lambda x: jnp.broadcast_to(x, problem.y0.shape), self.steps.tolerance
        )
        inputs = (problem.t0, problem.y0)
        if isinstance(problem.method, DOP853):
            moving = self._moving(lambda x: x.method.field, *inputs)
            method = DOP853(eqx.Partial(lift, moving))
        else:
            inputs = (Interval(problem.t0, problem.t0), problem.y0, tolerance)
            moving = self._moving(lambda x: x.method.propose, *inputs)
            method = Tangents(problem.method, moving, lift)
        if resets is not None:
            reset = self._moving(lambda x: x.resets.fn, problem.t0, problem.y0)
            resets = dataclasses.replace(resets, fn=eqx.Partial(lift, reset))

        y0 = jnp.concatenate([problem.y0, starts.ravel()])
        lifted = dataclasses.replace(problem, method=method, y0=y0, resets=resets)
        tolerance = TangentTolerance(tolerance, jnp.zeros_like(y0))
        steps = dataclasses.replace(self.steps, tolerance=tolerance)
        ys, known = self._solve(lifted, steps)
        return ys.reshape(len(ys), count, self.size)[:, 1:].mT, known

    def _moving(self, part: Callable[[Any], Callable], *inputs: Any) -> Callable:
        """A function of the problem, `closed`, with a first argument for `numbers`."""
        return closed(
            lambda numbers, *xs: part(self.problem_for(numbers))(*xs),
            *(self.numbers, *inputs),
        )

    def _solve(
        self, problem: Problem, steps: Steps
    ) -> tuple[Float[Array, "times size"], Bool[Array, " times"]]:
        reference, _ = problem.solve(steps, self.adjoint)
        known = (reference.error[:, 0] < jnp.inf) & (problem.ts <= problem.end)
        return jnp.where(known[:, None], reference.series[:, 0], 0), known
