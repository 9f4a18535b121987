"""A user's lineax solver, inside an iteration."""

from typing import Any

import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Inexact


def solve_by_lineax(
    solver: lx.AbstractLinearSolver, state: Any, rhs: Inexact[Array, "*shape"]
) -> tuple[Inexact[Array, "*shape"], lx.RESULTS]:
    # An iterative solver would take a right-hand side below its `atol` for zero.
    size = jnp.max(jnp.abs(rhs))
    regular, size = (size > 0) & jnp.all(jnp.isfinite(rhs)), size.astype(rhs.dtype)
    x, result, _ = solver.compute(state, jnp.where(regular, rhs / size, 1), {})
    results: Any = lx.RESULTS
    x = jnp.where(regular, size * x, rhs)
    return x, results.where(regular, result, results.successful)
