import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks import as_real_array
from .._gaussian import Blocks
from .._linalg import matmul
from .._types import Scalar
from .base import AbstractPrior, Transition, increment, linear_blocks
from .doubling import Drift
from .wiener import shift_polynomial

_BAD_RATE = "`rate` must be finite and real: a number, a vector or a square matrix"
# Higher Taylor coefficients this many times `y` mark a transient inside the step.
_TRANSIENT = 100
_ROUNDINGS = 32


class IntegratedOrnsteinUhlenbeck(AbstractPrior):
    """The prior whose mean solves y' = `rate` y, for semi-linear problems.

    Pass the stiff, linear part of the field as `rate`. The filters are then exponential
    integrators: exact on that part at any step size. `EK0` takes `rate` for the field's
    Jacobian, and `DiagonalEK1` takes from it what lies off the diagonal. A `rate` far
    from the field's makes long steps unstable. A fast transient in `y0` needs 1 or 2
    derivatives, or a `PIDController`.

    **Arguments:**

    - `rate`: a number, a vector for a diagonal matrix, or a matrix over the flattened
        state. Keep its sign in a backward solve. A matrix makes every filter's cost
        cubic in the state size. For a `SecondOrderTerm`, it is L in u'' = L u'.

    A number costs O(d) a step, as does a vector. A matrix needs a dense covariance with
    one scale, and costs O(d³) times the logarithm of the step's stiffness. Across a
    transient, gradients lose about (step × |`rate`|)^ν roundings with ν derivatives.

    From Bosch, Hennig and Tronarp, *Probabilistic exponential integrators*.
    """

    rate: Float[Array, "..."]

    def __init__(self, rate: Float[ArrayLike, "..."]):
        self.rate = as_real_array(rate, _BAD_RATE, max_ndim=2)

    @eqx.filter_jit  # A solve discretises in several places.
    def discretise(
        self, num_derivatives: int, dt: Scalar, fraction: Scalar | None = None
    ) -> tuple[Float[Array, "... n n"], Float[Array, "... n n"]]:
        rate = self.rate.astype(dt.dtype)
        rate = rate[None] if rate.ndim == 2 else rate.reshape(-1, 1, 1)
        widths = [(0, 0), (0, 0), (num_derivatives * rate.shape[-1], 0)]
        speed = jnp.max(jnp.sum(jnp.abs(rate), axis=-1))
        drift = Drift(lambda dt: jnp.pad(dt * rate, widths), speed)
        matrices = drift.discretise(dt, fraction)
        return matrices if self.rate.ndim == 1 else (matrices[0][0], matrices[1][0])

    def linear_part(self) -> Float[Array, "..."]:
        return self.rate

    def in_forward_time(self, direction: Scalar) -> "IntegratedOrnsteinUhlenbeck":
        rate = direction * self.rate.astype(direction.dtype)
        return eqx.tree_at(lambda x: x.rate, self, rate)

    def extrapolate(
        self,
        transition: Transition,
        start: Float[Array, "n d"],
        dt: Scalar,
        fraction: Scalar | None = None,
    ) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
        change, blocks = increment(transition, start), Blocks.of(transition, start)
        # Across a transient, the terms of that sum are huge, and cancel.
        share = jnp.ones_like(dt) if fraction is None else fraction
        rate = dt * linear_blocks(self.rate, blocks)
        inputs = (rate, blocks.lift(transition), start, share)
        exact = _vary_constants(blocks, *jax.lax.stop_gradient(inputs))
        transient = jnp.max(jnp.abs(start[1:])) > _TRANSIENT * jnp.max(
            jnp.abs(start[0])
        )

        def repair(value: Array, better: Array) -> Array:
            gap = jax.lax.stop_gradient(better - value)
            return value + jnp.where(transient, gap, 0)

        return repair(change, exact - start), repair(start + change, exact)


def _vary_constants(
    blocks: Blocks,
    rate: Float[Array, "blocks group group"],
    transition: Float[Array, "blocks rows rows"],
    start: Float[Array, "n d"],
    fraction: Scalar,
) -> Float[Array, "n d"]:
    """The mean solves y' = `rate` y + r, for a polynomial r. This is its end."""
    order, group = len(start) - 1, blocks.group
    rows = jnp.split(blocks.pack(start), order + 1, axis=1)
    # The last column of the transition holds the exponential and its φ functions.
    column = jnp.split(transition[..., -group:], order + 1, axis=1)
    y, forcing = matmul(column[order], rows[0]), []
    for k in range(order):
        term = (k + 1) * rows[k + 1] - matmul(rate, rows[k])
        rounding = jnp.finfo(start.dtype).eps * matmul(jnp.abs(rate), jnp.abs(rows[k]))
        term = jnp.where(jnp.abs(term) <= _ROUNDINGS * rounding, 0, term)
        weight = 1 / (order * math.comb(order - 1, k))
        y = y + weight * matmul(column[order - 1 - k], term)
        forcing.append(term)

    moved = blocks.apply(shift_polynomial(fraction, order), jnp.concatenate(forcing, 1))
    end = [y]
    for k, term in enumerate(jnp.split(moved, order, axis=1)):
        end.append((matmul(rate, end[-1]) + term) / (k + 1))
    return blocks.unpack(jnp.concatenate(end, axis=1))
