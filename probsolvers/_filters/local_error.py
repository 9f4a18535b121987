"""What a step's defect says, if the state at its start is taken as exact."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks, split
from .step import Constraint

# Discounting a stiff defect by more lets the higher derivatives drift, until the steps
# collapse, as on Robertson's problem.
_MAX_DISCOUNT = 30


class LocalError(eqx.Module):
    # The defect at unit noise, whose size is the local output scale.
    whitened_defect: Float[Array, "blocks group columns"]
    # The error of each Taylor coefficient below the order of the ODE.
    error: Float[Array, "order d"]


def estimate_local_error(
    constraint: Constraint, noise_factor: Float[Array, "n n"], blocks: Blocks
) -> LocalError:
    order, defect = constraint.order, constraint.defect
    # The factor is triangular, so the higher derivatives play no part.
    noise_factor = noise_factor[: order + 1, : order + 1]
    weights = jnp.array([math.comb(order, k) for k in range(order)], defect.dtype)
    covariance = jnp.sum(noise_factor * noise_factor[order][None], axis=1)
    effective = jnp.abs(blocks.unpack(defect))
    if constraint.coupling is None:
        whitened = defect / jnp.sqrt(covariance[order])
    else:
        # A stiff component has a large defect and a small error. So measure the
        # correction that the defect causes, relative to that without coupling.
        noise = blocks.lift(noise_factor)
        joint = split(constraint.observed(noise), noise, blocks.group)
        whitened = joint.whiten(defect)
        correction = blocks.unpack(joint.given(whitened).mean)
        ratios = correction * (covariance[order] / covariance)[:, None]
        # Each row's correction vanishes at one growth rate, but never both at once.
        corrected = jnp.maximum(jnp.abs(ratios[:order]), jnp.abs(ratios[order:]))
        effective = jnp.maximum(corrected, effective / _MAX_DISCOUNT)
    return LocalError(whitened, weights[:, None] * effective)
