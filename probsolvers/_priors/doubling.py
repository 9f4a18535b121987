"""Discretises a prior whose highest derivative has a linear drift.

A series covers a step so short that the drift is small, and doubling extends it. The
noise stays a square root, and each length has its own Taylor coefficients, so nothing
cancels or underflows however stiff the drift.
"""

import dataclasses
import functools as ft
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matmul, triangularise
from .._tracing import replace_where
from .._types import Scalar
from .wiener import noise_shares

_SERIES_SPEED = 0.5
_MAX_DOUBLINGS = 40


@dataclasses.dataclass(frozen=True)
class Drift:
    """The highest Taylor coefficient's rate of change, as a linear map of them all."""

    # For a step of the given length, in its own coefficients and time unit.
    last_rows: Callable[[Scalar], Float[Array, "blocks group rows"]]
    # A bound on the drift's rates.
    speed: Scalar

    def discretise(
        self, dt: Scalar, fraction: Scalar | None
    ) -> tuple[Float[Array, "blocks rows rows"], Float[Array, "blocks rows rows"]]:
        if fraction is None:
            return self._step(dt, None)
        _, group, rows = jax.eval_shape(self.last_rows, dt).shape
        shares = jnp.repeat(noise_shares(fraction, rows // group), group)
        noise_factor = self._step(dt * fraction, None)[1] * shares[None, :, None]
        return self._step(dt, fraction)[0], noise_factor

    def _step(self, dt: Scalar, fraction: Scalar | None) -> tuple[Array, Array]:
        """With `fraction`, only the transition, in the units of the whole step."""
        excess = jax.lax.stop_gradient(self.speed * dt / _SERIES_SPEED)
        count = jnp.ceil(jnp.log2(jnp.maximum(excess, 1)))
        last_rows = self.last_rows(dt * jnp.exp2(-count))
        _, group, rows = last_rows.shape
        order = rows // group - 1

        generator = _generator(last_rows)
        terms = _series(generator if fraction is None else fraction * generator, order)
        transition = jnp.sum(terms, axis=0)
        noise = _noise(terms[..., -group:], order) if fraction is None else None
        stretch = np.repeat(2.0 ** np.arange(order + 1), group)[None, :, None]

        def double(transition: Array, noise: Array | None) -> tuple:
            if noise is not None:
                both = jnp.concatenate([matmul(transition, noise), noise], axis=-1)
                shrink = jnp.asarray(stretch / 2 ** (order + 0.5), dt.dtype)
                noise = triangularise(both, rows) * shrink
            ratios = jnp.asarray(stretch / stretch.mT, dt.dtype)
            return matmul(transition, transition) * ratios, noise

        # Reverse mode needs a fixed length.
        @jax.checkpoint
        def visit(carry: tuple, index: Scalar) -> tuple[tuple, None]:
            return replace_where(index < count, lambda: double(*carry), carry), None

        indices = jnp.arange(_MAX_DOUBLINGS, dtype=dt.dtype)
        (transition, noise), _ = jax.lax.scan(visit, (transition, noise), indices)
        return jnp.where(count <= _MAX_DOUBLINGS, transition, jnp.nan), noise  # pyright: ignore[reportReturnType]


def _generator(
    last_rows: Float[Array, "blocks group rows"],
) -> Float[Array, "blocks rows rows"]:
    count, group, rows = last_rows.shape
    integration = np.kron(np.diag(np.arange(1, rows // group), 1), np.eye(group))
    lower = jnp.asarray(integration[:-group], last_rows.dtype)
    lower = jnp.broadcast_to(lower, (count, *lower.shape))
    return jnp.concatenate([lower, last_rows], axis=1)


def _series(
    generator: Float[Array, "blocks rows rows"], order: int
) -> Float[Array, "terms blocks rows rows"]:
    """The terms of its exponential. The first `order` powers only integrate."""
    dtype = generator.dtype
    num_terms = order + (15 if jnp.finfo(dtype).eps < 1e-10 else 9)

    def extend(term: Array, index: Scalar) -> tuple[Array, Array]:
        return matmul(generator, term) / index, term

    first = jnp.broadcast_to(jnp.eye(generator.shape[-1], dtype=dtype), generator.shape)
    return jax.lax.scan(extend, first, jnp.arange(1, num_terms + 1, dtype=dtype))[1]


def _noise(
    response: Float[Array, "terms blocks rows group"], order: int
) -> Float[Array, "blocks rows rows"]:
    """The factor of ∫ r(τ) r(τ)ᵀ dτ over [0, 1], from the power series of r."""
    num_terms, count, rows, group = response.shape
    # What is left out enters the covariance squared.
    table = _legendre_table(num_terms)[:, : (num_terms + order) // 2 + 1]
    columns = matmul(
        response.transpose(1, 2, 3, 0).reshape(-1, num_terms),
        jnp.asarray(table, response.dtype),
    )
    return triangularise(columns.reshape(count, rows, -1))


@ft.cache
def _legendre_table(size: int) -> np.ndarray:
    """Row m is τᵐ in the polynomials that are orthonormal on [0, 1]."""
    table = np.zeros((size, size))
    for m in range(size):
        for j in range(m + 1):
            ratio = math.perm(m, j) / math.perm(m + j + 1, j + 1)
            table[m, j] = math.sqrt(2 * j + 1) * ratio
    return table
