"""What a step's defect says, if the state at its start is taken as exact."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian import Blocks, split
from .._priors import Transition, wiener_noise_factor
from .constraint import Constraint

# Discounting a stiff defect by more lets the higher derivatives drift, until the steps
# collapse, as on Robertson's problem.
_MAX_DISCOUNT = 30


class LocalError(eqx.Module):
    # The defect at unit noise, whose size is the local output scale.
    whitened_defect: Float[Array, "blocks group columns"]
    # The error of each Taylor coefficient below the order of the ODE.
    error: Float[Array, "order d"]


def estimate_local_error(
    constraint: Constraint, noise_factor: Transition, blocks: Blocks
) -> LocalError:
    order, defect = constraint.order, constraint.defect
    weights = jnp.array([math.comb(order, k) for k in range(order)], defect.dtype)
    effective = jnp.abs(blocks.unpack(defect))
    if constraint.coupling is None:
        whitened = defect / jnp.sqrt(jnp.sum(jnp.square(noise_factor[order])))
        return LocalError(whitened, weights[:, None] * effective)

    # A stiff component has a large defect and a small error. So measure the correction
    # that the defect causes, relative to that with no coupling and no drift.
    noise, rows = blocks.lift(noise_factor), (order + 1) * blocks.group
    plain = wiener_noise_factor(noise.shape[-1] // blocks.group - 1)[: order + 1]
    covariance = plain @ plain[order]
    # The factor is triangular, so the higher derivatives play no part.
    noise = noise[:, :rows, :rows]
    joint = split(
        constraint.observed(noise), noise, constraint.num_triangular(order + 1)
    )
    whitened = joint.whiten(defect)
    correction = blocks.unpack(joint.given(whitened).mean)
    ratios = correction * (covariance[order] / covariance).astype(defect.dtype)[:, None]
    # Each row's correction vanishes at one growth rate, but never both at once.
    corrected = jnp.maximum(jnp.abs(ratios[:order]), jnp.abs(ratios[order:]))
    effective = jnp.maximum(corrected, effective / _MAX_DISCOUNT)
    return LocalError(whitened, weights[:, None] * effective)
