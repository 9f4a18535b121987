"""The problems that the filters are timed on, by name."""

import functools as ft
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probsolvers import problems
from probsolvers.problems import Problem

from .common import reference

SMALL = ("Lotka–Volterra", "rigid body", "Hénon–Heiles")
STIFF = "stiff van der Pol"
SECOND_ORDER = "Pleiades, second-order form"


def lorenz96(size: int) -> str:
    return f"Lorenz-96, {size:,} states"


def title(name: str) -> str:
    return name[0].upper() + name[1:]


def henon_heiles() -> Problem:
    def field(t: Array, state: Array, args: None) -> Array:
        x, y, u, v = state
        return jnp.stack([u, v, -x - 2 * x * y, -y - x**2 + y**2])

    return Problem(diffrax.ODETerm(field), 0.0, 50.0, jnp.array([0, 0.1, 0.45, 0]))


def _lorenz96(size: int) -> Problem:
    def field(t: Array, y: Array, args: None) -> Array:
        return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + 8

    # The mean and the spread of the attractor, so that every component moves.
    y0 = np.random.RandomState(0).normal(2.3, 3.6, size)
    return Problem(diffrax.ODETerm(field), 0.0, 0.5, jnp.asarray(y0))


def _network() -> Problem:
    mlp = eqx.nn.MLP(16, 16, 256, 2, activation=jnp.tanh, key=jax.random.key(0))
    weights, static = eqx.partition(mlp, eqx.is_array)
    term = diffrax.ODETerm(lambda t, y, weights: eqx.combine(weights, static)(y))
    y0 = jax.random.normal(jax.random.key(1), (16,))
    # As initialised, the field is so flat that a solve is over in a few steps.
    return Problem(term, 0.0, 10.0, y0, jax.tree.map(lambda x: 2 * x, weights))


_BUILDERS: dict[str, Callable[[], Problem]] = {
    "Lotka–Volterra": problems.lotka_volterra,
    "rigid body": problems.rigid_body,
    "Hénon–Heiles": henon_heiles,
    "FitzHugh–Nagumo": problems.fitzhugh_nagumo,
    "MLP": _network,
    "Pleiades": problems.pleiades,
    SECOND_ORDER: ft.partial(problems.pleiades, second_order=True),
    STIFF: problems.van_der_pol,
    **{
        lorenz96(size): ft.partial(_lorenz96, size)
        for size in (10, 20, 50, 256, 1000, 10_000, 100_000)
    },
}


@ft.cache
def problem(name: str) -> Problem:
    return _BUILDERS[name]()


@ft.cache
def exact_final_state(name: str) -> np.ndarray:
    return reference(problem(name), [problem(name).t1])
