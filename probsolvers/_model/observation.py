import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import AbstractObservation, Blocks
from .._implicit.mass import Mass
from .._linalg import apart, matmul, matvec, powers
from .._types import Scalar

_ROUNDINGS = 4


class ODEObservation(AbstractObservation):
    """The linearised ODE, as a condition on the deviation x from the predicted mean.

    It reads `x[order] - coupling @ x[:order] = residual`. `EK0` has no coupling.

    A singular mass matrix fixes the value of an algebraic variable, not its slope. Then
    the condition reads so once the `algebraic` parts of x[0] and x[1] are swapped.
    """

    residual: Float[Array, "blocks group columns"]
    coupling: Float[Array, "blocks group order*group"] | None
    order: int = eqx.field(static=True)
    algebraic: Float[Array, "d d"] | None = None
    # A part of the residual that an update adds to `y` alone.
    rounding: Float[Array, " d"] | None = None

    @classmethod
    def of(
        cls,
        value: Float[Array, " d"],
        jacobian: Float[Array, "blocks group order group"] | None,
        predicted: Float[Array, "order+1 d"],
        dt: Scalar,
        blocks: Blocks,
    ) -> "ODEObservation":
        """From the field and its Jacobian at the predicted Taylor coefficients."""
        order = len(predicted) - 1
        weights = powers(dt, order + 1)[:0:-1] / math.factorial(order)
        residual = apart(blocks.pack(weights[0] * value - predicted[order]))
        if jacobian is None:
            return cls(residual, None, order)
        coupling = jacobian * weights[None, None, :, None]
        return cls(residual, coupling.reshape(blocks.count, blocks.group, -1), order)

    @classmethod
    def with_mass(
        cls,
        mass: Mass,
        value: Float[Array, " d"],
        jacobian: Float[Array, "d d"],
        predicted: Float[Array, "2 d"],
        dt: Scalar,
    ) -> "ODEObservation":
        """`of`, for a dense covariance and a mass matrix."""
        to_differential, to_algebraic = mass.resolve_quickly(jacobian)
        # Finished members of a batch step by zero.
        dt = jnp.where(dt > 0, dt, 1)
        to_fixed = dt * to_differential + to_algebraic
        residual = matvec(to_fixed, value) - matvec(mass.differential, predicted[1])
        coupling = matmul(to_fixed, matmul(jacobian, mass.differential))
        return cls(residual[None, :, None], coupling[None], 1, mass.algebraic)

    def diagonal(self) -> "ODEObservation":
        """From one dense block to one for each component, without their coupling."""
        assert self.coupling is not None
        size = self.residual.shape[1]
        own = jnp.diagonal(self.coupling.reshape(size, self.order, size), 0, 0, 2)
        return ODEObservation(self.residual.swapaxes(0, 1), own.T[:, None], self.order)

    def joint(
        self, factor: Float[Array, "blocks rows width"], unit: Float[Array, " blocks"]
    ) -> tuple[Float[Array, "blocks rows width"], int]:
        """`factor` must end in the triangular factor of a step's noise."""
        # Without the fixed rows the stack has full rank, so its factor is unique and
        # differentiable. In this order, the higher rows' noise stays triangular.
        stack = jnp.concatenate([self.observed(factor), self.free(factor)], axis=1)
        return stack, self.num_triangular(factor.shape[1])

    def num_triangular(self, rows: int) -> int:
        """How many columns of a triangular factor stay so in `joint`."""
        return 0 if self.algebraic is not None else rows - self._bounds()[0]

    def without_rounding(
        self, y: Float[Array, "order d"], change: Float[Array, "n d"]
    ) -> "ODEObservation":
        """Move what is only rounding from `residual` to `rounding`.

        An algebraic variable has the rounding of all those that determine it, and an
        update would pass that on to their derivatives. For a conservation law, the
        predicted `change` gives the same residual without it.
        """
        if self.algebraic is None or self.coupling is None:
            return self
        projector = self.algebraic
        balance = matmul(projector, self.coupling[0]) - projector
        rounding = matvec(projector, self.residual[0, :, 0]) - matvec(
            balance, change[0]
        )
        limit = _ROUNDINGS * jnp.finfo(y.dtype).eps * matvec(abs(balance), abs(y[0]))
        rounding = matvec(projector, jnp.where(abs(rounding) <= limit, rounding, 0))
        rounding = jax.lax.stop_gradient(rounding)
        residual = self.residual - rounding[None, :, None]
        return dataclasses.replace(self, residual=residual, rounding=rounding)

    def observed(
        self, rows: Float[Array, "blocks rows width"]
    ) -> Float[Array, "blocks group width"]:
        (start, end), rows = self._bounds(), self._swap(rows)
        if self.coupling is None:
            return rows[:, start:end]
        return rows[:, start:end] - matmul(self.coupling, rows[:, :start])

    def response(
        self, gain: Float[Array, "order+1 1"]
    ) -> Float[Array, "blocks group group"]:
        """`observed`, of the moves of each component alone along `gain`."""
        count, group, _ = self.residual.shape
        blocks = Blocks(count, group, 1)
        if self.algebraic is not None or self.coupling is None:
            return self.observed(blocks.lift(gain))
        parts = jnp.split(self.coupling, self.order, axis=-1)
        return blocks.lift(gain[-1:]) - sum(x * gain[k, 0] for k, x in enumerate(parts))

    def free(
        self, rows: Float[Array, "blocks rows width"]
    ) -> Float[Array, "blocks rank width"]:
        """The rows that the ODE leaves uncertain, the lowest ones last."""
        (start, end), rows = self._bounds(), self._swap(rows)
        return jnp.concatenate([rows[:, end:], rows[:, :start]], axis=1)

    def complete(
        self, free: Float[Array, "blocks rank width"], residual: Array | None = None
    ) -> Float[Array, "blocks rows width"]:
        start, end = self._bounds()
        higher, lower = free[:, :-start], free[:, -start:]
        fixed = jnp.zeros_like(free[:, : end - start]) if residual is None else residual
        if self.coupling is not None:
            fixed = fixed + matmul(self.coupling, lower)
        rows = self._swap(jnp.concatenate([lower, fixed, higher], axis=1))
        if residual is None or self.rounding is None:
            return rows
        return rows + jnp.pad(self.rounding, (0, rows.shape[1] - start))[None, :, None]

    def extend(
        self, lower: Float[Array, "blocks order*group width"], num_rows: int
    ) -> Float[Array, "blocks rows width"]:
        """The deviation of every coefficient, when the ODE carries that of `lower`."""
        group, order = self.residual.shape[1], self.order
        if self.algebraic is not None:
            return self._extend_on_manifold(lower, num_rows)
        rows = jnp.split(lower, order, axis=1)
        for k in range(num_rows - order):
            # Differentiate the ODE k times, with a constant coupling.
            inputs = [math.perm(k + j, k) * rows[k + j] for j in range(order)]
            if self.coupling is None:
                rows.append(jnp.zeros_like(lower[:, :group]))
            else:
                coupled = matmul(self.coupling, jnp.concatenate(inputs, axis=1))
                rows.append(coupled / math.perm(k + order, k))
        return jnp.concatenate(rows, axis=1)

    def _extend_on_manifold(
        self, lower: Float[Array, "1 d width"], num_rows: int
    ) -> Float[Array, "1 rows width"]:
        assert self.algebraic is not None and self.coupling is not None
        projector, rows = self.algebraic[None], []
        differential = lower - matmul(projector, lower)
        for k in range(num_rows):
            fixed = matmul(self.coupling, differential)
            algebraic = matmul(projector, fixed)
            rows.append(differential + algebraic)
            differential = (fixed - algebraic) / (k + 1)
        return jnp.concatenate(rows, axis=1)

    def _swap(
        self, rows: Float[Array, "blocks rows width"]
    ) -> Float[Array, "blocks rows width"]:
        if self.algebraic is None:
            return rows
        value, slope, higher = jnp.split(rows, self._bounds(), axis=1)
        algebraic = self.algebraic[None]
        of_value, of_slope = matmul(algebraic, value), matmul(algebraic, slope)
        swapped = [(value - of_value) + of_slope, (slope - of_slope) + of_value]
        return jnp.concatenate([*swapped, higher], axis=1)

    def _bounds(self) -> tuple[int, int]:
        group = self.residual.shape[1]
        return self.order * group, (self.order + 1) * group
