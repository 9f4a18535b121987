"""The equations of one step: M Σⱼ Dᵢⱼ Zⱼ = h f(tᵢ, y + Zᵢ) for each stage i.

Z holds the stages' increments over y, and D is the inverse of the Runge–Kutta matrix.
"""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import identity, matmul
from .._tracing import map_over_time
from .._types import FirstOrderField, Scalar
from .tables import leading_coefficient, radau_differentiation

Increments: TypeAlias = Float[Array, "stages size"]


def stage_slopes(
    increments: Float[Array, "*batch stages size"],
    mass: Float[Array, "*batch size size"] | None = None,
) -> Float[Array, "*batch stages size"]:
    """The left-hand side."""
    stages = increments.shape[-2]
    if stages > 1:
        table = jnp.asarray(radau_differentiation(stages), increments.dtype)
        increments = matmul(table, increments)
    return increments if mass is None else matmul(increments, mass.mT)


def slopes_matrix(
    mass: Float[Array, "*batch size size"], table: np.ndarray
) -> Float[Array, "*batch stages*size stages*size"]:
    """The Kronecker product of `table` and `mass`."""
    batch, width = mass.shape[:-2], len(table) * mass.shape[-1]
    shape = (*[1] * len(batch), len(table), 1, len(table), 1)
    weights = jnp.asarray(table.reshape(shape), mass.dtype)
    return (weights * mass[..., None, :, None, :]).reshape(*batch, width, width)


def stage_matrix(
    jacobians: Float[Array, "*batch stages size size"],
    mass: Float[Array, "*batch size size"] | None = None,
    slopes: Float[Array, "*#batch stages*size stages*size"] | None = None,
) -> Float[Array, "*batch stages*size stages*size"]:
    """The Jacobian of the equations, from the field's at each stage, times the step.

    `slopes` is that of the left-hand side, for functions other than polynomials.
    """
    *batch, stages, size, _ = jacobians.shape
    if slopes is None:
        mass = identity(size, jacobians.dtype) if mass is None else mass
        mass = jnp.broadcast_to(mass, (*batch, size, size))
        slopes = slopes_matrix(mass, radau_differentiation(stages))
    own = np.eye(stages, dtype=bool).reshape(*[1] * len(batch), stages, 1, stages, 1)
    diagonal = jnp.where(own, jacobians[..., None, :], 0)
    return slopes - diagonal.reshape(*batch, stages * size, stages * size)


def truncation(increments: Increments) -> Float[Array, " size"]:
    """About the error of the stages' polynomial, from its highest power alone."""
    stages = len(increments)
    weights = 4.0**-stages * leading_coefficient(stages)[None]
    return jnp.abs(matmul(jnp.asarray(weights, increments.dtype), increments)[0])


class Stages(eqx.Module):
    """One step from `y`. To pass it to a derivative, `field` must be `closed`."""

    field: FirstOrderField
    mass: Float[Array, "size size"] | None
    times: Float[Array, " stages"]
    length: Scalar
    y: Float[Array, " size"]

    def residual(self, increments: Increments) -> Increments:
        slopes = stage_slopes(increments, self.mass)
        return slopes - self.changes(self.times, increments)

    def changes(
        self, times: Float[Array, " k"], increments: Float[Array, "k size"]
    ) -> Float[Array, "k size"]:
        """The field, times the step."""
        return self.length * map_over_time(self.field, times, self.y[None] + increments)

    def at_rest(self) -> Increments:
        return jnp.zeros((len(self.times), len(self.y)), self.y.dtype)

    def weigh(self, rows: Float[Array, "k size"]) -> Float[Array, "k size"]:
        return rows if self.mass is None else matmul(rows, self.mass.T)

    def size(self, increments: Increments) -> Float[Array, " size"]:
        """Of each component, at the larger of the step's ends."""
        return jnp.maximum(jnp.abs(self.y), jnp.abs(self.y + increments[-1]))
