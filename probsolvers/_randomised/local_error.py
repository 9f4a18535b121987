"""A step of any one-step solver, with an estimate of its own local error.

That is not the error that it gives a controller, which belongs to a method of lower
order. Noise of that size would cost the solver half an order.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._adapter.flattening import Flattening
from .._adapter.results import RESULTS
from .._adapter.solver import StepOutput, is_itself
from .._linalg import finite_part
from .._tracing import select, take
from .._types import RealLike


def step_with_local_error(
    solver: diffrax.AbstractSolver,
    order: int,
    num_sub_steps: int,
    inputs: tuple[PyTree, RealLike, RealLike, PyTree, Any, PyTree],
) -> tuple[StepOutput, Float[Array, " size"]]:
    """`inputs` are those of `solver.step`, without `made_jump`: it starts afresh."""
    if not _has_usable_estimate(solver):
        return _by_halving(solver, order, *inputs)
    terms, _, _, y0, _, _ = inputs
    output, flattening = solver.step(*inputs, True), Flattening.of(y0)
    start, end, error = (finite_part(flattening.ravel(x)[0]) for x in (y0, *output[:2]))
    power: Any = solver.error_order(terms)
    if power < order + 1:
        # Each power of the step costs the same factor: the step over the time scale.
        share = _share(error, (end - start) / num_sub_steps)
        error = error * share ** ((order + 1 - power) / max(power - 1, 1))
    return output, error * num_sub_steps**0.5


def _has_usable_estimate(solver: diffrax.AbstractSolver) -> bool:
    """That of Diffrax's implicit methods grows with the stiffness."""
    is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    is_implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    return is_itself(solver, diffrax.HalfSolver) or (is_adaptive and not is_implicit)


def _share(
    error: Float[Array, " size"], change: Float[Array, " size"]
) -> Float[Array, " size"]:
    """|error / change|, up to one, and one where there is no error to scale."""
    is_small = (jnp.abs(error) < jnp.abs(change)) & (error != 0)
    error, change = (jnp.where(is_small, x, 1) for x in (error, change))
    # Apart from the gradient, since the square of `change` may underflow.
    unit = 1 / jax.lax.stop_gradient(change)
    return jnp.maximum(jnp.abs(error * unit) / (change * unit), jnp.finfo(unit).eps)


def _by_halving(
    solver: diffrax.AbstractSolver,
    order: int,
    terms: PyTree,
    t0: RealLike,
    t1: RealLike,
    y0: PyTree,
    args: Any,
    state: PyTree,
) -> tuple[StepOutput, Float[Array, " size"]]:
    """Two half steps and the whole one share a loop, and so are compiled once."""

    def step(last: tuple, row: tuple[Array, Array]) -> tuple[tuple, StepOutput]:
        (start, end), continues = row
        y, own = select(continues, last, (y0, state))
        output = solver.step(terms, start, end, y, args, own, True)
        return (output[0], output[3]), output

    middle = t0 + (t1 - t0) / 2
    spans = jnp.array([[t0, middle], [middle, t1], [t0, t1]])
    _, outputs = jax.lax.scan(step, (y0, state), (spans, jnp.arange(3) == 1))
    _, fine, coarse = jax.vmap(Flattening.of(y0).ravel)(outputs[0])[:, 0]
    known = jnp.all(outputs[4] == RESULTS.successful)
    error = jnp.where(known, finite_part(fine - coarse), 0) / (1 - 2.0**-order)
    return take(outputs, 2), error
