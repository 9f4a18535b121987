"""The reference for stiff problems and mass matrices."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._collocation.derivative import solve_linearised
from .._collocation.error import local_error, probes
from .._collocation.matrix import (
    AbstractLinearisation,
    AbstractNewtonMatrix,
    Shifted,
    Verified,
)
from .._collocation.newton import NEWTON_SHARE, simplified_newton
from .._collocation.stages import Increments, Stages, truncation
from .._collocation.tables import radau
from .._implicit.derivative import with_implicit_derivative
from .._implicit.mass import Mass
from .._linalg import matmul
from .._tracing import closed, is_opaque, stop_gradient
from .._types import FirstOrderField, Scalar
from .method import AbstractMethod, Interval, Proposal, Tolerance, divided_differences

_UNSOLVED = (
    "The derivative of the error estimate did not converge, so the gradient would be "
    "wrong. Give the solver the whole and exact `jacobian`, as `EK1` has by default."
)


class RadauReference(AbstractMethod):
    """Radau IIA, of order 2 `stages` − 1, and of order `stages` between the steps."""

    field: FirstOrderField
    linearisation: AbstractLinearisation
    mass: Mass | None
    stages: int = eqx.field(static=True)
    # Whether `linearisation` has the whole Jacobian, and not only a guess of it.
    is_whole: bool = eqx.field(default=True, static=True)
    roundings: ClassVar[int] = 16
    # The defect underrates a jump inside the step.
    margin: ClassVar[float] = 20

    @property
    def nodes(self) -> np.ndarray:
        return np.concatenate([[0, 1], radau(self.stages)[0][:-1]])

    @property
    def error_order(self) -> int:
        return self.stages + 1

    def truncation(
        self, differences: Float[Array, "degree+1 size"]
    ) -> Float[Array, " size"]:
        return 4.0**-self.stages * jnp.abs(differences[-1])

    def propose(
        self, step: Interval, y: Float[Array, " size"], tolerance: Tolerance
    ) -> Proposal:
        mass = None
        if self.mass is not None:
            y, mass = self._consistent(self.mass, step, y), self.mass.matrix
            # Over an empty span, a singular mass would fix nothing.
            mass = jnp.where(step.length == 0, jnp.eye(len(y), dtype=y.dtype), mass)
        times, length = step.times(radau(self.stages)[0]), step.length.astype(y.dtype)
        stages = Stages(self.field, mass, times, length, y)
        frozen, inputs = stop_gradient((self, (step, stages)))
        increments, matrix, error = frozen._search(*inputs, tolerance)

        accuracy = float(jnp.finfo(y.dtype).eps) ** 0.25
        residual = eqx.Partial(Stages.residual, stages)
        solve = eqx.Partial(
            solve_linearised, residual, matrix, accuracy=accuracy, message=_UNSOLVED
        )
        increments = with_implicit_derivative(increments, residual, solve)
        # The last stage is the second node.
        table = np.roll(divided_differences(self.nodes)[1:, 1:], -1, axis=1)
        differences = matmul(jnp.asarray(table, y.dtype), increments)
        return Proposal(jnp.concatenate([y[None], differences]), error)

    def _consistent(
        self, mass: Mass, step: Interval, y: Float[Array, " size"]
    ) -> Float[Array, " size"]:
        """The algebraic variables jump when the field does."""
        start = step.times(np.zeros(1))[0]
        found = mass.make_consistent(
            lambda y: (self.field(start, y), self.linearisation.matrix(start, y)), y
        )
        return jnp.where(found.found, found.y, jnp.nan)

    def _search(
        self, step: Interval, stages: Stages, tolerance: Tolerance
    ) -> tuple[Increments, AbstractNewtonMatrix, Float[Array, " size"]]:
        """The last is the error, over the tolerance."""
        times, y = step.times(probes(self.stages)), stages.y
        matrix = self._matrix(stages, times[0])

        def goal(increments: Increments) -> Float[Array, " size"]:
            # A short step keeps its error far below the tolerance.
            scale = tolerance.at(stages.size(increments))
            share = jnp.minimum(jnp.max(truncation(increments) / scale), 1)
            return NEWTON_SHARE * share * scale

        last = simplified_newton(
            stages,
            lambda _, residual: matrix.solve(residual),
            stages.at_rest(),
            goal,
            noise=jnp.finfo(y.dtype).eps * tolerance.at(jnp.abs(y)),
        )
        scale = tolerance.at(stages.size(last.increments))
        remainder = jnp.max(last.remainder / scale) * scale
        error = local_error(stages, last.increments, matrix, times, remainder)
        error = jnp.where(last.examine(stages, goal), error / scale, jnp.inf)
        return last.increments, matrix, error

    def _matrix(self, stages: Stages, t: Scalar) -> AbstractNewtonMatrix:
        field, y = self.field, stages.y
        matrix = self.linearisation(stages, t, y)
        if self.is_whole or is_opaque(field, t, y):
            return matrix

        def product(t: Scalar, y: Array, vector: Array) -> Array:
            return jax.jvp(lambda y: field(t, y), (y,), (vector,))[1]

        exact = Shifted.at(closed(product, t, y, y), stages, t, y)
        return Verified(self.stages, matrix, exact)
