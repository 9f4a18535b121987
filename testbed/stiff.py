"""Stiff problems, whose `args` hold their rates.

All but Fisher–KPP are in Hairer and Wanner, *Solving ordinary differential equations
II*.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
from jaxtyping import Array

from probsolvers.problems import Problem, brusselator


class Listed(eqx.Module):
    """A field that returns a list, so that it also runs on Python's numbers."""

    fn: Callable[[Any, Any], list]

    def __call__(self, t: Array, y: Array, rates: Array) -> Array:
        return jnp.stack(self.fn(y, rates))


def _problem(fn: Callable, t1: float, y0: list[float], rates: list[float]) -> Problem:
    y0, rates = np.array(y0, float), np.array(rates, float)
    return Problem(diffrax.ODETerm(Listed(fn)), 0.0, t1, y0, rates)


def robertson(t1: float = 1e5) -> Problem:
    return _problem(_robertson, t1, [1, 0, 0], [0.04, 3e7, 1e4])


def _robertson(y: Any, rates: Any) -> list:
    slow, fast = rates[0] * y[0] - rates[2] * y[1] * y[2], rates[1] * y[1] ** 2
    return [-slow, slow - fast, fast]


def hires() -> Problem:
    return _problem(_hires, 321.8122, [1, *[0] * 6, 0.0057], [1.71, 280, 1.81])


def _hires(y: Any, rates: Any) -> list:
    k, binding, release = rates[0], rates[1] * y[5] * y[7], rates[2] * y[6]
    return [
        -k * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        k * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + k * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -binding + 0.69 * y[3] + k * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding - release,
        release - binding,
    ]


def oregonator() -> Problem:
    return _problem(_oregonator, 360.0, [1, 2, 3], [77.27, 8.375e-6, 0.161])


def _oregonator(y: Any, rates: Any) -> list:
    s, q, w = rates
    first = s * (y[1] + y[0] * (1 - q * y[0] - y[1]))
    return [first, (y[2] - (1 + y[0]) * y[1]) / s, w * (y[0] - y[2])]


def van_der_pol() -> Problem:
    """u'' = 1000 (1 − u²) u' − u. Its period is 1,614, and it ends just after two."""
    return _problem(_van_der_pol, 3300.0, [2, 0], [1000])


def _van_der_pol(y: Any, mu: Any) -> list:
    return [y[1], mu[0] * (1 - y[0] ** 2) * y[1] - y[0]]


def fisher_kpp(size: int = 200) -> Problem:
    """A front, in u' = 0.25 uₓₓ + 10 u (1 − u) on [0, 4], with no flux at the ends."""
    x = 4 * (jnp.arange(size, dtype=float) + 0.5) / size
    y0, rates = jax.nn.sigmoid(10 * (0.5 - x)), jnp.array([0.25, 10])
    return Problem(diffrax.ODETerm(_fisher_kpp), 0.0, 1.0, y0, rates)


def _fisher_kpp(t: Array, u: Array, rates: Array) -> Array:
    flux = jnp.pad(jnp.diff(u), 1) * (len(u) / 4) ** 2
    return rates[0] * jnp.diff(flux) + rates[1] * u * (1 - u)


SMALL = {
    "Robertson": robertson,
    "HIRES": hires,
    "Oregonator": oregonator,
    "van der Pol": van_der_pol,
}
LARGE = {"Fisher–KPP": fisher_kpp, "Brusselator": lambda: brusselator(num_points=100)}


def exact(problem: Problem, ts: np.ndarray) -> np.ndarray:
    """By SciPy's LSODA, to about 1e-10."""
    shape = problem.y0.shape

    def field(t: Array, y: Array) -> Array:
        return problem.term.vf(t, y.reshape(shape), problem.args).ravel()

    value, jacobian = jax.jit(field), jax.jit(jax.jacfwd(field, 1))
    ys, report = scipy.integrate.odeint(
        lambda t, y: np.asarray(value(t, y)),
        np.ravel(problem.y0),
        np.append(problem.t0, ts),
        Dfun=lambda t, y: np.asarray(jacobian(t, y)),
        tfirst=True,
        rtol=1e-13,
        atol=1e-22,
        mxstep=10**6,
        full_output=True,
    )
    assert report["message"] == "Integration successful."
    return ys[1:].reshape(len(ts), *shape)
