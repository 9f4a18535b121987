"""Two halves of a set of problems: one to choose a method on, and one to report on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

import probsolvers as ps
from probsolvers import problems
from probsolvers.problems import Problem


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    problem: Problem
    stiff: bool = False
    large: bool = False

    @property
    def dense_options(self) -> list[bool]:
        """False for `EK0`, and True for `EK1`."""
        return [False] * (not self.stiff) + [True] * (not self.large)


def development() -> list[Case]:
    pendulum = ps.SecondOrderTerm(lambda t, u, du, args: -jnp.sin(u))
    swing = (jnp.array([2.5]), jnp.array([0.0]))
    return [
        Case("Logistic", problems.logistic()),
        Case("Lotka–Volterra", problems.lotka_volterra()),
        Case("Rigid body", problems.rigid_body()),
        Case("FitzHugh–Nagumo", problems.fitzhugh_nagumo()),
        Case("Three bodies", problems.three_body()),
        Case("Forced decay", _problem(lambda t, y: [jnp.sin(3 * t) - y], 10, [1])),
        Case("Pendulum", Problem(pendulum, 0.0, 20.0, swing)),
        Case("Van der Pol", problems.van_der_pol(), stiff=True),
        Case("Prothero–Robinson", _problem(_prothero_robinson, 10, [0]), stiff=True),
        Case("Robertson", _problem(_robertson, 100, [1, 0, 0]), stiff=True),
    ]


def held_out() -> list[Case]:
    diffusive = dataclasses.replace(
        problems.brusselator(num_points=4), args=jnp.array(5.0)
    )
    hires_start = [1, 0, 0, 0, 0, 0, 0, 0.0057]
    return [
        Case("Kepler", _problem(_kepler, 20, [0.4, 0, 0, 2])),
        Case("Lorenz", _problem(_lorenz, 10, [1, 1, 1])),
        Case("Pleiades", problems.pleiades(), large=True),
        Case("Hénon–Heiles", _problem(_henon_heiles, 50, [0, 0.1, 0.45, 0])),
        Case("Epidemic", _problem(_epidemic, 100, [999, 1, 0])),
        Case("Duffing", _problem(_duffing, 30, [1, 0])),
        Case("Neural", problems.neural(num_units=5)),
        Case("HIRES", _problem(_hires, 321.8122, hires_start), stiff=True),
        Case("Oregonator", _problem(_oregonator, 360, [1, 2, 3]), stiff=True),
        Case("Brusselator", diffusive, stiff=True),
    ]


def _problem(rates: Callable[..., list[Any]], t1: float, y0: list[float]) -> Problem:
    term = diffrax.ODETerm(lambda t, y, args: jnp.stack(rates(t, *y)))
    return Problem(term, 0.0, float(t1), jnp.array(y0, float))


def _prothero_robinson(t: Array, y: Array) -> list[Array]:
    return [-500 * (y - jnp.sin(t)) + jnp.cos(t)]


def _robertson(t: Array, a: Array, b: Array, c: Array) -> list[Array]:
    forward, joining = 0.04 * a - 1e4 * b * c, 3e7 * b**2
    return [-forward, forward - joining, joining]


def _kepler(t: Array, x: Array, y: Array, u: Array, v: Array) -> list[Array]:
    cube = (x**2 + y**2) ** 1.5
    return [u, v, -x / cube, -y / cube]


def _lorenz(t: Array, x: Array, y: Array, z: Array) -> list[Array]:
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def _henon_heiles(t: Array, x: Array, y: Array, u: Array, v: Array) -> list[Array]:
    return [u, v, -x - 2 * x * y, -y - x**2 + y**2]


def _epidemic(t: Array, healthy: Array, ill: Array, immune: Array) -> list[Array]:
    infections = 3e-4 * healthy * ill
    return [-infections, infections - 0.1 * ill, 0.1 * ill]


def _duffing(t: Array, x: Array, v: Array) -> list[Array]:
    return [v, x - x**3 - 0.3 * v + 0.28 * jnp.cos(1.2 * t)]


def _hires(t: Array, *y: Array) -> list[Array]:
    binding = 280 * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding - 1.81 * y[6],
        1.81 * y[6] - binding,
    ]


def _oregonator(t: Array, x: Array, y: Array, z: Array) -> list[Array]:
    return [
        77.27 * (y + x * (1 - 8.375e-6 * x - y)),
        (z - (1 + x) * y) / 77.27,
        0.161 * (x - z),
    ]
