"""The local error of a step, from its residual.

The residual alone is a poor estimate, and every correction of it is here:

- A stiff component has a large residual and a small error: `CorrectionError`.
- A second update removes most of the error that the residual shows: `after_iterating`.
- Without covariances between coupled components, errors add up: `CoupledError`.
- Residuals are large and small in turn, so the last one counts too: `with_last_error`.
- If the output scale is too small, the update moves `y` by far more: `with_correction`.
- No step resolves a jump to better than the rounding of the time: `at_time_rounding`.
"""

import abc
import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks, split
from .._linalg import identity, linear_solver, matmul, safe_reciprocal
from .._model.observation import ODEObservation
from .._priors import Transition, wiener_noise_factor
from .._types import Scalar

# On 14 textbook problems, the global error is then 0.3 to 0.8 of the tolerance in the
# geometric mean. That of `Tsit5` is 1.4 to 6.
_ITERATED_DISCOUNT = 8
# On HIRES and van der Pol, `BlockEK1` is then as accurate as `EK1` of the same order.
_COUPLED_WEIGHT = 50
# How far the last step's error may raise this step's.
_MAX_RISE = 8
# How many tolerances one update may move `y`. Shorter steps do not always move it less.
_MAX_CORRECTION = 3000


class LocalError(eqx.Module):
    """What a residual says, if the state at the start of the step is taken as exact."""

    # The residual at unit noise, whose size is the local output scale.
    whitened_residual: Float[Array, "blocks group columns"]
    # The error of each Taylor coefficient below the order of the ODE.
    error: Float[Array, "order d"]
    # How many times the controller must count that, if not once.
    weight: Scalar | None = None


class AbstractLocalError(eqx.Module):
    """The part of a filter that estimates its local error."""

    @abc.abstractmethod
    def __call__(
        self, observation: ODEObservation, noise_factor: Transition, blocks: Blocks
    ) -> LocalError: ...


class ResidualError(AbstractLocalError):
    """The step times the residual, in each component. For a filter with no Jacobian."""

    def __call__(
        self, observation: ODEObservation, noise_factor: Transition, blocks: Blocks
    ) -> LocalError:
        order, residual = observation.order, observation.residual
        whitened = residual / jnp.sqrt(jnp.sum(jnp.square(noise_factor[order])))
        return LocalError(whitened, _by_row(jnp.abs(blocks.unpack(residual)), order))


class CorrectionError(AbstractLocalError):
    """The residual that would cause the same correction with no Jacobian or drift."""

    def __call__(
        self, observation: ODEObservation, noise_factor: Transition, blocks: Blocks
    ) -> LocalError:
        order, residual = observation.order, observation.residual
        noise, rows = blocks.lift(noise_factor), (order + 1) * blocks.group
        plain = wiener_noise_factor(noise.shape[-1] // blocks.group - 1)[: order + 1]
        covariance = plain @ plain[order]
        # The factor is triangular, so the higher derivatives play no part.
        noise = noise[:, :rows, :rows]
        joint = split(
            observation.observed(noise), noise, observation.num_triangular(rows)
        )
        whitened = joint.whiten(residual)
        to_residual = (covariance[order] / covariance).astype(residual.dtype)[:, None]
        sizes = jnp.abs(blocks.unpack(joint.given(whitened).mean) * to_residual)
        # Each row's correction vanishes at one growth rate, but never both at once.
        size = jnp.maximum(sizes[:order], sizes[order:])
        return LocalError(whitened, _by_row(size, order))


class CoupledError(AbstractLocalError):
    """`CorrectionError`, for a dense Jacobian and one block for each component.

    Each component is corrected along its own gain, by as much as the whole linearised
    ODE needs. That takes one LU decomposition, a fraction of the exact update's cost.
    The update itself cannot use these gains: that is unstable on stiff waves.

    `EK1` takes back earlier errors through the covariances between components. Without
    them, those errors add up, so each counts for more.
    """

    def __call__(
        self, observation: ODEObservation, noise_factor: Transition, blocks: Blocks
    ) -> LocalError:
        own, size = observation.diagonal(), blocks.size
        rows = observation.order + 1
        noise = blocks.lift(noise_factor)[:, :rows, :rows]
        observed = own.observed(noise)
        gains = matmul(noise, observed.mT) / matmul(observed, observed.mT)
        assert observation.coupling is not None
        coupling = observation.coupling.reshape(size, -1, size)
        coupled = jnp.sum(coupling * gains[:, :-1, 0].T[None], axis=1)
        matrix = gains[:, -1] * identity(size, gains.dtype) - coupled
        residual = linear_solver(matrix[None])(observation.residual).swapaxes(0, 1)
        own = dataclasses.replace(own, residual=residual)
        local = CorrectionError()(own, noise_factor, blocks)
        couples = jnp.any(coupled * (1 - identity(size, gains.dtype)) != 0)
        weight = jnp.where(couples, _COUPLED_WEIGHT, 1).astype(gains.dtype)
        return dataclasses.replace(local, weight=weight)


def _by_row(size: Float[Array, "#order d"], order: int) -> Float[Array, "order d"]:
    weights = jnp.array([math.comb(order, k) for k in range(order)], size.dtype)
    return weights[:, None] * size


def after_iterating(error: Float[Array, "order d"]) -> Float[Array, "order d"]:
    return error / _ITERATED_DISCOUNT


def with_last_error(
    error: Float[Array, "order d"], last: Scalar, ratios: Float[Array, " n"]
) -> Float[Array, "order d"]:
    """Raised to the last step's largest, converted to this step's length.

    A controller that lengthened the step after each small error would reject the next.
    """
    factor = last * ratios[-1] * ratios[1] * safe_reciprocal(jnp.max(error))
    return error * jnp.where(factor > 1, jnp.minimum(factor, _MAX_RISE), 1)


def with_correction(
    error: Float[Array, "*shape"], correction: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    return jnp.maximum(error, jnp.abs(correction) / _MAX_CORRECTION)


def at_time_rounding(
    error: Float[Array, "order d"],
    slope: Float[Array, " d"],
    length: Scalar,
    spacing: Scalar,
) -> Float[Array, "order d"]:
    """On a step of a few floats, the change of `y` from one float to the next."""
    lowered = jnp.clip(spacing * jnp.abs(slope)[None], error * 1e-3, error)
    return jnp.where(length <= 8 * spacing, lowered, error)
