"""Two sets of problems: one to choose a method on, and one to report on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

import probsolvers as ps
from probsolvers import problems
from probsolvers.problems import Problem
from testbed.classical import STIFF

from ..harness.cases import henon_heiles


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
        Case("Rössler", _problem(_roessler, 100, [1, 1, 0])),
        Case("Rectifier", _problem(_rectifier, 10, [0])),
        Case("Switched heater", _problem(_heater, 10, [0, 0])),
        Case("Lorenz-96", _problem(_lorenz_96, 8, [8.1, 8, 8, 8, 8])),
        Case("Elastic stop", _problem(_elastic_stop, 20, [1, 0])),
        Case("Saturated control", _problem(_saturated, 15, [4, 0])),
        Case("Hodgkin–Huxley", _problem(_hodgkin_huxley, 50, [-65, 0.05, 0.6, 0.32])),
        Case("Van der Pol", problems.van_der_pol(), stiff=True),
        Case("Prothero–Robinson", _problem(_prothero_robinson, 10, [0]), stiff=True),
        Case("Robertson", robertson, stiff=True),
    ]


def held_out() -> list[Case]:
    return [
        *smooth_held_out(),
        Case("Chen", _problem(_chen, 4, [-10, 0, 37])),
        Case("Chua", _problem(_chua, 20, [0.7, 0, 0])),
        Case("Overflowing tanks", _problem(_tanks, 30, [0.5, 0.2])),
        Case("Infusion", _problem(_infusion, 24, [0, 0])),
    ]


def smooth_held_out() -> list[Case]:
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


def _roessler(t: Array, x: Array, y: Array, z: Array) -> list[Array]:
    return [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)]


def _chen(t: Array, x: Array, y: Array, z: Array) -> list[Array]:
    return [35 * (y - x), 28 * y - 7 * x - x * z, x * y - 3 * z]


def _lorenz_96(t: Array, *x: Array) -> list[Array]:
    n = len(x)
    return [(x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(n)]


def _hodgkin_huxley(t: Array, v: Array, m: Array, h: Array, n: Array) -> list[Array]:
    def ramp(x: Array) -> Array:
        return -x / jnp.expm1(-x)

    currents = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
    return [
        10 - currents,
        ramp((v + 40) / 10) * (1 - m) - 4 * jnp.exp(-(v + 65) / 18) * m,
        0.07 * jnp.exp(-(v + 65) / 20) * (1 - h) - h / (1 + jnp.exp(-(v + 35) / 10)),
        0.1 * ramp((v + 55) / 10) * (1 - n) - 0.125 * jnp.exp(-(v + 65) / 80) * n,
    ]


# No solver is told of the kinks and jumps of these seven.


def _rectifier(t: Array, v: Array) -> list[Array]:
    return [5 * jnp.maximum(jnp.sin(2 * t) - v, 0) - 0.5 * v]


def _heater(t: Array, plate: Array, room: Array) -> list[Array]:
    power = jnp.where(jnp.sin(1.3 * t + 0.4) > 0, 3.0, 0.0)
    return [power - (plate - room), 0.5 * (plate - room) - 0.2 * room]


def _elastic_stop(t: Array, x: Array, v: Array) -> list[Array]:
    return [v, -x - 20 * jnp.minimum(x + 0.3, 0)]


def _saturated(t: Array, x: Array, v: Array) -> list[Array]:
    return [v, jnp.clip(-3 * x - v, -1, 1)]


def _chua(t: Array, x: Array, y: Array, z: Array) -> list[Array]:
    diode = -5 / 7 * x - 3 / 7 * jnp.clip(x, -1, 1)
    return [15.6 * (y - x - diode), x - y + z, -28 * y]


def _tanks(t: Array, upper: Array, lower: Array) -> list[Array]:
    spill = 4 * jnp.maximum(upper - 1, 0)
    return [jnp.abs(jnp.sin(0.7 * t)) - 0.4 * upper - spill, spill - 0.3 * lower]


def _infusion(t: Array, blood: Array, tissue: Array) -> list[Array]:
    rate, exchange = jnp.where(t % 7 < 2.9, 1.0, 0.0), 0.6 * blood - 0.3 * tissue
    return [rate - exchange - blood / (1 + blood), exchange]


def _classical(name: str) -> Problem:
    (found,) = (x for x in STIFF if x.name == name)
    return _problem(lambda t, *y: found.field(t, y, jnp), found.t1, found.y0)
