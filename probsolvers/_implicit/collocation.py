"""Tables of Radau IIA collocation on [0, 1]."""

import functools as ft

import numpy as np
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
    """The matrix from the stages' rises over the start to their slopes."""
    return np.linalg.inv(radau(stages)[1])
