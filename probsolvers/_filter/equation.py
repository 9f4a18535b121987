"""One ODE as a filter sees it: linearised in the blocks of its Jacobian."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._adapter.field import Field
from .._adapter.results import result_of_start
from .._gaussian import Blocks
from .._implicit.mass import Mass, Tangent
from .._linalg import finite_part, powers
from .._model.initialisation import AbstractInitialisation
from .._model.observation import ODEObservation
from .._types import RealLike, Scalar

# The field's value, and the blocks of its Jacobian that the solver uses.
BlockJacobian: TypeAlias = Callable[
    [Field, Scalar, Float[Array, "order d"]],
    tuple[Float[Array, " d"], Float[Array, "blocks group order group"]],
]


@dataclasses.dataclass(frozen=True)
class Equation:
    field: Field
    blocks: Blocks
    jacobian: BlockJacobian | None
    # Whether those blocks are the whole Jacobian, as JAX finds it.
    jacobian_is_exact: bool
    mass: Mass | None

    def linearise(
        self,
        t: RealLike,
        y: Float[Array, "order d"],
        mean: Float[Array, "n d"],
        dt: Scalar,
    ) -> ODEObservation:
        """At `y`, whose Taylor coefficients for the unit `dt` are `mean`."""
        mean = mean[: len(y) + 1]
        if self.jacobian is None:
            value = self.field(jnp.asarray(t), y)
            return ODEObservation.of(value, None, mean, dt, self.blocks)
        value, jacobian = self.jacobian(self.field, jnp.asarray(t), y)
        # Any Jacobian gives a consistent step. Without one, it is that of `EK0`.
        jacobian = finite_part(jacobian)
        if self.mass is None:
            return ODEObservation.of(value, jacobian, mean, dt, self.blocks)
        return ODEObservation.with_mass(self.mass, value, jacobian[0, :, 0], mean, dt)

    def residual(
        self,
        t: RealLike,
        y: Float[Array, "order d"],
        mean: Float[Array, "n d"],
        dt: Scalar,
    ) -> Float[Array, "blocks group columns"]:
        """That of `linearise`. It needs no Jacobian, unless there is a mass."""
        plain = dataclasses.replace(self, jacobian=None) if self.mass is None else self
        return plain.linearise(t, y, mean, dt).residual

    def system_jacobian(
        self, t: Scalar, y: Float[Array, "order d"]
    ) -> Float[Array, "blocks order*group order*group"]:
        """The blocks of `jacobian`, for the system of first order."""
        assert self.jacobian is not None
        _, last = self.jacobian(self.field, t, y)
        count, group, order, _ = last.shape
        shift = jnp.eye((order - 1) * group, order * group, group, dtype=y.dtype)
        shift = jnp.broadcast_to(shift, (count, *shift.shape))
        return jnp.concatenate([shift, last.reshape(count, group, -1)], axis=1)

    def make_consistent(
        self, t: RealLike, y: Float[Array, "1 d"]
    ) -> tuple[Float[Array, "1 d"], diffrax.RESULTS]:
        """Solve for the algebraic variables, which jump when the field does."""
        assert self.mass is not None
        consistent = self.mass.make_consistent(self._tangent(t), y[0])
        return consistent.y[None], result_of_start(consistent)

    def expand(
        self,
        initialisation: AbstractInitialisation,
        t0: RealLike,
        dt: Scalar,
        y: Float[Array, "order d"],
        degree: int,
    ) -> Float[Array, "degree d"]:
        """The Taylor coefficients at `t0` that `y` does not hold, for the unit `dt`."""
        order, units = len(y), powers(dt, len(y))[:, None]
        field = self.field if self.mass is None else self._near(t0, dt, y, degree)

        @jax.jit  # So that the user's field is traced once for any initialisation.
        def first_order(fraction: Scalar, scaled: Array) -> Array:
            rows = scaled.reshape(y.shape)
            t = (fraction * dt).astype(jnp.result_type(t0)) + t0
            top = field(t, rows / units)[None] * units[-1:] * dt
            return jnp.concatenate([rows[1:], top]).ravel()

        start = (y * units).ravel()
        series = initialisation.taylor_coefficients(first_order, start, degree)
        # From the series of the state's last row to that of its first.
        divisors = [math.perm(k + order, order - 1) for k in range(degree)]
        return series[1:, -y.shape[1] :] / np.array(divisors, y.dtype)[:, None]

    def _near(
        self, t0: RealLike, dt: Scalar, y0: Float[Array, "1 d"], degree: int
    ) -> Callable[[Scalar, Float[Array, "1 d"]], Float[Array, " d"]]:
        """An ODE with the same Taylor series at `t0` as the equation with a mass."""
        mass = self.mass
        assert mass is not None
        at_start = mass.resolve_quickly(finite_part(self._tangent(t0)(y0[0])[1]))
        dt = dt.astype(self.field.time_dtype)

        def slope(t: Scalar, y: Float[Array, "1 d"]) -> Float[Array, " d"]:
            jacobian = finite_part(self._tangent(t)(y[0])[1])
            maps = mass.resolve_near(at_start, jacobian, degree)
            return mass.slope(self.field, t, y, jacobian, dt, maps)

        return slope

    def _tangent(self, t: RealLike) -> Tangent:
        def tangent(y: Float[Array, " d"]) -> tuple[Array, Array]:
            assert self.jacobian is not None
            value, matrix = self.jacobian(self.field, jnp.asarray(t), y[None])
            return value, matrix[0, :, 0]

        return tangent
