"""Tables of Radau IIA collocation on [0, 1]."""

import functools as ft

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Legendre


@ft.cache
def radau(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the matrix that integrates from 0 to each."""
    nodes, basis = _lagrange_basis(count)
    return nodes, np.array([x.integ(lbnd=0)(nodes) for x in basis]).T


def _lagrange_basis(count: int) -> tuple[np.ndarray, list[Legendre]]:
    difference = Legendre([0] * (count - 1) + [-1, 1], domain=[0, 1])
    nodes = np.append(np.sort(difference.roots().real)[:-1], 1)
    values = np.polynomial.legendre.legvander(2 * nodes - 1, count - 1)
    return nodes, [Legendre(x, domain=[0, 1]) for x in np.linalg.inv(values).T]


def radau_differentiation(stages: int) -> np.ndarray:
    """The matrix from the stages' increments over the start to their slopes."""
    return np.linalg.inv(radau(stages)[1])


@ft.cache
def eigensystem(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of `radau_differentiation`, as Re(right @ diag(values) @ left).

    Any real eigenvalue comes first, and then one of each conjugate pair.
    """
    values, right = np.linalg.eig(radau_differentiation(stages))
    kept = np.argsort(np.imag(values))[stages // 2 :]
    counts = np.where(np.arange(len(kept)) < stages % 2, 1, 2)
    return values[kept], right[:, kept] * counts, np.linalg.inv(right)[kept]


def values_and_slopes(stages: int, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from the stages' increments to their polynomial `at` some places."""
    basis, differentiate = _lagrange_basis(stages)[1], radau_differentiation(stages)
    values = np.array([x.integ(lbnd=0)(at) for x in basis]).T
    return values @ differentiate, np.array([x(at) for x in basis]).T @ differentiate


def leading_coefficient(stages: int) -> np.ndarray:
    """The weights of the stages' increments in their polynomial's highest power."""
    return 1 / np.prod(_gaps(stages), axis=1)


def lagrange_weights(
    stages: int, x: Float[Array, "*batch"]
) -> Float[Array, "*batch stages"]:
    """Those of the stages' increments in their polynomial at `x`."""
    nodes, weights = np.append(0, radau(stages)[0]), 1
    for k, (node, gaps) in enumerate(zip(nodes, _gaps(stages).T, strict=True)):
        is_own, rates = (
            np.broadcast_to(a, (*x.shape, stages))
            for a in (np.arange(1, stages + 1) == k, (1 / gaps).astype(x.dtype))
        )
        weights = weights * jnp.where(is_own, 1, (x[..., None] - float(node)) * rates)
    return jnp.asarray(weights)


def _gaps(stages: int) -> np.ndarray:
    """From the start and from each node, to each node. It is one from itself."""
    nodes = radau(stages)[0]
    return nodes[:, None] - np.append(0, nodes) + np.eye(stages, stages + 1, 1)
