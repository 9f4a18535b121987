"""The functions among which a collocation step looks for its solution.

A member is given by its `increments` over `y` at the Radau nodes. Time is in units of
the step, and slopes are too.
"""

import math
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._collocation.tables import radau, radau_differentiation
from .._gaussian import Blocks
from .._linalg import finite_part, inverse, matmul, safe_reciprocal
from .._priors import AbstractPrior, discretise_blocks, linear_blocks, shift_polynomial
from .._tracing import moving_with
from .._types import Scalar

Increments: TypeAlias = Float[Array, "stages order d"]


class Expansion(NamedTuple):
    """Taylor coefficients at a step's start, and `y` and the higher ones at its end."""

    start: Float[Array, "size d"]
    y: Float[Array, "order d"]
    higher: Float[Array, "size-order d"]


class Polynomials(eqx.Module):
    """With these, the step is Radau IIA's."""

    differentiate: Float[Array, "stages stages"]

    @classmethod
    def of(cls, stages: int, dtype: np.dtype) -> "Polynomials":
        return cls(jnp.asarray(radau_differentiation(stages), dtype))

    def expand(
        self,
        y: Float[Array, "order d"],
        increments: Increments,
        dt: Scalar,
        filtered: Float[Array, "size d"],
    ) -> Expansion:
        """The derivatives go to `filtered`, the filter's own series at the start."""
        size, order = len(filtered), len(y)
        start = taylor_coefficients(y, increments[:, -1], dt, size)
        end = matmul(shift_polynomial(jnp.ones_like(dt), size), start)
        moved = jnp.concatenate([end[: order - 1], y[-1:] + increments[-1, -1:]])
        return Expansion(start, moved, end[order:])


class Exponentials(eqx.Module):
    """The solutions of y' = `rate` y + r, for polynomials r: the prior's own means.

    Such a prior takes steps that no polynomial can follow.
    """

    differentiate: Float[Array, "blocks stages*group stages*group"]
    to_forcing: Float[Array, "blocks stages*group stages*group"]
    rate: Float[Array, "blocks group group"]
    blocks: Blocks = eqx.field(static=True)

    @classmethod
    def of(
        cls, stages: int, prior: AbstractPrior, blocks: Blocks, dt: Scalar
    ) -> "Exponentials":
        count, group = blocks.count, blocks.group
        divisors = np.arange(1, stages + 1, dtype=dt.dtype)
        weights = np.array([math.comb(stages, k) for k in range(stages + 1)], dt.dtype)

        def basis(node: Scalar) -> Float[Array, "blocks group stages+1 group"]:
            """k! τᵏ φₖ(τ rate), which the transition's last column holds."""
            transition, _ = discretise_blocks(prior, blocks, stages, dt, node)
            transition = blocks.lift(transition)
            column = transition[..., -group:].reshape(count, -1, group, group)[:, ::-1]
            return column.swapaxes(1, 2) / weights[None, None, :, None]

        table = jax.lax.map(basis, jnp.asarray(radau(stages)[0], dt.dtype))
        table, shape = finite_part(table.swapaxes(0, 1)), (count, stages * group, -1)
        values = table[..., 1:, :] / divisors[None, None, None, :, None]
        to_forcing = finite_part(inverse(values.reshape(shape)))
        differentiate = matmul(table[..., :-1, :].reshape(shape), to_forcing)
        rate = prior.linear_part()
        assert rate is not None
        return cls(differentiate, to_forcing, dt * linear_blocks(rate, blocks), blocks)

    def expand(
        self,
        y: Float[Array, "order d"],
        increments: Increments,
        dt: Scalar,
        filtered: Float[Array, "size d"],
    ) -> Expansion:
        act, size, order = self.blocks.act, len(filtered), len(y)
        forcing = act(self.to_forcing, increments[:, -1])
        forcing = jnp.pad(forcing, [(0, size - order - len(forcing)), (0, 0)])
        if order == 2:
            factors = np.arange(1, size, dtype=y.dtype)[:, None]
            filtered = filtered[1:] * factors * safe_reciprocal(dt)

        def series(increment: Array, forcing: Array, values: Array | None) -> Array:
            terms = [increment]
            for k, push in enumerate(forcing, start=1):
                term = (act(self.rate, terms[-1]) + push[None]) / k
                terms.append(term if values is None else moving_with(term, values[k]))
            last = jnp.concatenate([y[-1:] + increment, *terms[1:]])
            return _of_first_row(y, last, dt)

        # The rate's derivative cancels in the interpolant only on the same values.
        values = jax.lax.stop_gradient(filtered[:, None])
        start = series(jnp.zeros_like(y[-1:]), forcing, values)
        shift = shift_polynomial(jnp.ones_like(dt), len(forcing))
        end = series(increments[-1, -1:], matmul(shift, forcing), None)
        return Expansion(start, y + increments[-1], end[order:])


def taylor_coefficients(
    y: Float[Array, "order d"],
    increments: Float[Array, "stages d"],
    dt: Scalar,
    size: int,
) -> Float[Array, "size d"]:
    """At the start, of the polynomial with these `increments` in its last row."""
    nodes, exponents = radau(len(increments))[0], np.arange(1, len(increments) + 1)
    table = np.linalg.inv(nodes[:, None] ** exponents)
    last = jnp.concatenate([y[-1:], matmul(jnp.asarray(table, y.dtype), increments)])
    series = _of_first_row(y, last, dt)
    return jnp.pad(series, [(0, size - len(series)), (0, 0)])


def _of_first_row(
    y: Float[Array, "order d"], last: Float[Array, "k d"], dt: Scalar
) -> Float[Array, "k+order-1 d"]:
    """The series of `y`'s first row, from that of its last."""
    if len(y) == 1:
        return last
    divisors = np.arange(1, len(last) + 1, dtype=y.dtype)[:, None]
    return jnp.concatenate([y[:1], dt * last / divisors])
