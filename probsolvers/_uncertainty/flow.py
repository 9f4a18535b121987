"""The exact solution at the saved times, as a function of the inputs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._tracing import closed, is_opaque
from .dop853 import DOP853
from .method import Interval
from .reference import Problem, Steps
from .tangents import Lift, Tangents, TangentTolerance

_OPAQUE = (
    "`LinearPropagation` needs derivatives of the field in forward mode, which a "
    "`custom_vjp` or a callback lacks. Pass `propagation=CubaturePropagation()`."
)


@dataclasses.dataclass(frozen=True)
class Flow:
    """A point is the flattened `y0`, followed by the uncertain numbers in `args`."""

    # The reference problem at `numbers`, and at any others.
    problem: Problem
    problem_for: Callable[[Float[Array, " numbers"]], Problem]
    numbers: Float[Array, " numbers"]
    steps: Steps
    adjoint: diffrax.AbstractAdjoint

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

    def tangents(
        self, directions: Float[Array, "size+numbers k"]
    ) -> tuple[Float[Array, "times size k"], Bool[Array, " times"]]:
        """The derivatives along `directions`, which are of the size of the inputs."""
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
        try:
            ys, known = self._solve(lifted, steps)
        except Exception as error:  # A missing rule surfaces as almost any exception.
            t, y, *rest = inputs
            if is_opaque(lambda x, y: moving(x, t, y, *rest), self.numbers, y):
                raise TypeError(_OPAQUE) from error
            raise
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
