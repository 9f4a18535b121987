"""Problems for the gradients' accuracy. All have three states and two parameters, so
that one compiled solve serves them all. A state that a problem does not need decays."""

import dataclasses
import functools as ft
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Triple = tuple[float, float, float]


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    field: Callable[[Array, Array, Array], list[Array]]
    parameters: tuple[float, float]
    t1: float
    moving: Triple
    # A start at rest or on the slow manifold, or how long `moving` takes to get there.
    quiet: Triple | float
    # The size of each component.
    scale: Triple = (1, 1, 1)
    stiff: bool = False


def _logistic(t: Array, y: Array, p: Array) -> list[Array]:
    return [p[0] * y[0] * (1 - y[0] / p[1]), -y[1], -y[2]]


def _lotka_volterra(t: Array, y: Array, p: Array) -> list[Array]:
    return [y[0] * (p[0] - y[1]), y[1] * (y[0] - p[1]), -y[2]]


def _pendulum(t: Array, y: Array, p: Array) -> list[Array]:
    return [y[1], -p[0] * jnp.sin(y[0]) - p[1] * y[1], -y[2]]


def _epidemic(t: Array, y: Array, p: Array) -> list[Array]:
    infections, recoveries = p[0] * y[0] * y[1], p[1] * y[1]
    return [-infections, infections - recoveries, recoveries]


def _rigid_body(t: Array, y: Array, p: Array) -> list[Array]:
    return [-p[0] * y[1] * y[2], 1.25 * y[0] * y[2], -p[1] * y[0] * y[1]]


def _lorenz(t: Array, y: Array, p: Array) -> list[Array]:
    x, v, z = y
    return [p[0] * (v - x), x * (p[1] - z) - v, x * v - 8 / 3 * z]


def _prothero_robinson(t: Array, y: Array, p: Array) -> list[Array]:
    return [-p[0] * (y[0] - p[1] * jnp.cos(t)) - jnp.sin(t), -y[1], -y[2]]


def _kaps(t: Array, y: Array, p: Array) -> list[Array]:
    return [p[0] * (y[1] ** 2 - y[0]) - 2 * y[0], y[0] - y[1] * (p[1] + y[1]), -y[2]]


def _robertson(t: Array, y: Array, p: Array) -> list[Array]:
    slow, fast = p[0] * y[0] - p[1] * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def _enzyme(t: Array, y: Array, p: Array) -> list[Array]:
    binding = p[0] * (y[0] * (1 - y[1]) - y[1])
    return [-binding, binding - p[1] * y[1], p[1] * y[1]]


def _oregonator(t: Array, y: Array, p: Array) -> list[Array]:
    return [
        p[0] * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / p[0],
        p[1] * (y[0] - y[2]),
    ]


def _van_der_pol(t: Array, y: Array, p: Array) -> list[Array]:
    return [y[1], p[0] * (1 - y[0] ** 2) * y[1] - p[1] * y[0], -y[2]]


_stiff = ft.partial(Case, stiff=True)
_WING = float(np.sqrt(72))
CASES = (
    Case("Logistic", _logistic, (2, 1), 4, (0.1, 0, 0), (1, 0, 0)),
    Case("Lotka–Volterra", _lotka_volterra, (1.5, 3), 6, (1, 1, 0), (3, 1.5, 0)),
    Case("Pendulum", _pendulum, (2, 0.3), 5, (2, 0, 0), (0, 0, 0)),
    Case("Epidemic", _epidemic, (2, 0.5), 8, (0.99, 0.01, 0), (0.2, 0, 0.8)),
    Case("Rigid body", _rigid_body, (2, 0.5), 6, (1, 0, 0.9), (0, 0, 0.9)),
    Case("Lorenz", _lorenz, (10, 28), 1, (1, 1, 1), (_WING, _WING, 27), (10, 10, 10)),
    _stiff("Prothero–Robinson", _prothero_robinson, (1e4, 1), 3, (0, 0, 0), (1, 0, 0)),
    _stiff("Kaps", _kaps, (1e4, 1), 2, (0, 1, 0), (1, 1, 0)),
    _stiff("Robertson", _robertson, (0.04, 1e4), 100, (1, 0, 0), 0.1, (1, 1e-5, 1)),
    _stiff("Enzyme", _enzyme, (1e4, 1), 5, (2, 0, 0), 0.01),
    _stiff("Oregonator", _oregonator, (77.27, 0.161), 10, (1, 2, 3), 0.5),
    _stiff("Van der Pol", _van_der_pol, (1e3, 1), 500, (2, 0, 0), 1.0, (1, 1e-3, 1)),
    _stiff("Van der Pol, 1 jump", _van_der_pol, (100, 1), 120, (2, 0, 0), 1.0),
    _stiff("Van der Pol, 3 jumps", _van_der_pol, (100, 1), 300, (2, 0, 0), 1.0),
)
