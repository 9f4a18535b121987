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
from tests.contract.classical import STIFF

from .cases import henon_heiles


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
    robertson = dataclasses.replace(_classical("Robertson"), t1=100.0)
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
        Case("Robertson", robertson, stiff=True),
    ]


def held_out() -> list[Case]:
    diffusive = dataclasses.replace(
        problems.brusselator(num_points=4), args=jnp.array(5.0)
    )
    return [
        Case("Kepler", _problem(_kepler, 20, [0.4, 0, 0, 2])),
        Case("Lorenz", _problem(_lorenz, 10, [1, 1, 1])),
        Case("Pleiades", problems.pleiades(), large=True),
        Case("Hénon–Heiles", henon_heiles()),
        Case("Epidemic", _problem(_epidemic, 100, [999, 1, 0])),
        Case("Duffing", _problem(_duffing, 30, [1, 0])),
        Case("Neural", problems.neural(num_units=5)),
        Case("HIRES", _classical("HIRES"), stiff=True),
        Case("Oregonator", _classical("Oregonator"), stiff=True),
        Case("Brusselator", diffusive, stiff=True),
    ]


def _problem(rates: Callable[..., list[Any]], t1: float, y0: list[float]) -> Problem:
    term = diffrax.ODETerm(lambda t, y, args: jnp.stack(rates(t, *y)))
    return Problem(term, 0.0, float(t1), jnp.array(y0, float))


def _prothero_robinson(t: Array, y: Array) -> list[Array]:
    return [-500 * (y - jnp.sin(t)) + jnp.cos(t)]


def _kepler(t: Array, x: Array, y: Array, u: Array, v: Array) -> list[Array]:
    cube = (x**2 + y**2) ** 1.5
    return [u, v, -x / cube, -y / cube]


def _lorenz(t: Array, x: Array, y: Array, z: Array) -> list[Array]:
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def _epidemic(t: Array, healthy: Array, ill: Array, immune: Array) -> list[Array]:
    infections = 3e-4 * healthy * ill
    return [-infections, infections - 0.1 * ill, 0.1 * ill]


def _duffing(t: Array, x: Array, v: Array) -> list[Array]:
    return [v, x - x**3 - 0.3 * v + 0.28 * jnp.cos(1.2 * t)]


def _classical(name: str) -> Problem:
    (found,) = (x for x in STIFF if x.name == name)
    return _problem(lambda t, *y: found.field(t, y, jnp), found.t1, found.y0)
