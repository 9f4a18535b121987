"""Noise-free steps that fill the history, by collocation at `order` Radau nodes.

They are more accurate than the Adams steps that follow, between their ends too.
"""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._adapter.results import RESULTS, fail_if
from .._collocation.stages import stage_matrix, stage_slopes
from .._collocation.tables import radau
from .._implicit.jacobian import AbstractJacobian
from .._implicit.newton import differentiable_root
from .._linalg import finite_part, matmul
from .._tracing import all_finite, differentiate_if_finite
from .lagrange import combine, values_at
from .step import Proposal, Step, result_of

# A last correction of this share of the state's size is more than a kink would cause.
_VISIBLE = 0.1


def explicit_start(
    step: Step, slope: Float[Array, " d"], order: int, check_divergence: bool
) -> Proposal:
    """By fixed-point iteration, of which every sweep gains one order."""
    nodes, matrix = (jnp.asarray(x, slope.dtype) for x in radau(order))

    def sweep(rises: Array, _: None) -> tuple[Array, Array]:
        new = step.dt * _slopes(step, nodes, matmul(matrix, rises))
        return new, jnp.abs(combine(matrix[-1], new - rises))

    guess = jnp.broadcast_to(step.dt * slope, (order, len(slope)))
    # A trial step may overflow. It is rejected, but would pass on 0 * NaN.
    rises, changes = differentiate_if_finite(
        lambda: jax.lax.scan(sweep, guess, length=order)
    )
    result = fail_if(~all_finite(changes), RESULTS.nonfinite, RESULTS.successful)
    if check_divergence:
        size = jnp.max(jnp.abs(step.y) + jnp.abs(guess[0]))
        last, before = jnp.max(changes[-1]), jnp.max(changes[:-1])
        diverges = (last > before) & (last > _VISIBLE * size)
        result = fail_if(diverges, RESULTS.nonlinear_divergence, result)
    increment = combine(matrix[-1], rises)
    return _proposal(step, slope, nodes, rises, increment, changes[-1], result)


def implicit_start(
    step: Step, slope: Float[Array, " d"], order: int, jacobian: AbstractJacobian
) -> Proposal:
    """By Newton's method. This is Radau IIA, which is stable at any stiffness."""
    nodes = jnp.asarray(radau(order)[0], slope.dtype)
    shape, size = (order, len(slope)), order * len(slope)

    def mismatch(increments: Array, slopes: Array) -> Array:
        return (stage_slopes(increments.reshape(shape)) - step.dt * slopes).ravel()

    def residual(increments: Array) -> Array:
        return mismatch(increments, _slopes(step, nodes, increments.reshape(shape)))

    def linearise(increments: Array) -> tuple[Array, Array]:
        slopes, jacobians = jax.lax.map(
            lambda point: step.linearise(jacobian, *point),
            (step.times(nodes), increments.reshape(shape)),
        )
        matrix = stage_matrix(step.dt * finite_part(jacobians))
        return mismatch(increments, slopes), matrix

    guess = jnp.zeros(size, slope.dtype)
    increments, root = differentiable_root(
        residual, linearise, guess, if_failed=guess, offset=jnp.tile(step.y, order)
    )
    increments = increments.reshape(shape)
    # Not from the field, which would magnify the iteration's error by the stiffness.
    rises = stage_slopes(increments)
    return _proposal(step, slope, nodes, rises, increments[-1], 0, result_of(root))


def _slopes(
    step: Step, nodes: Float[Array, " k"], increments: Float[Array, "k d"]
) -> Float[Array, "k d"]:
    # Not `vmap`, which a field with a callback need not support.
    return jax.lax.map(lambda x: step.slope(*x), (step.times(nodes), increments))


def _proposal(
    step: Step,
    slope: Float[Array, " d"],
    nodes: Float[Array, " order"],
    rises: Float[Array, "order d"],
    increment: Float[Array, " d"],
    iteration_error: Array | float,
    result: diffrax.RESULTS,
) -> Proposal:
    # The start is no node, so its slope tests the polynomial.
    defect = step.dt * slope - combine(values_at(nodes, 0), rises)
    zero = jnp.zeros_like(step.dt)
    return Proposal(
        increment=increment,
        nodes=nodes,
        rises=rises,
        error=jnp.abs(defect) + iteration_error,
        forecast=rises[-1] / jnp.where(step.dt > 0, step.dt, 1),
        error_per_miss=zero,
        noise=zero,
        result=result,
    )
