"""Test problems from the literature, ready for `diffeqsolve`.

```python
problem = lotka_volterra()
diffrax.diffeqsolve(
    problem.term, solver, problem.t0, problem.t1, 0.1, problem.y0, problem.args
)
```

Arrays take JAX's default float type at the time of the call.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._terms import SecondOrderTerm
from ._types import RealLike

__all__ = [
    "Problem",
    "brusselator",
    "fitzhugh_nagumo",
    "logistic",
    "lotka_volterra",
    "pleiades",
    "rigid_body",
    "three_body",
    "van_der_pol",
]


class Problem(eqx.Module):
    """An initial value problem. `args` holds its parameters, if it has any."""

    term: diffrax.AbstractTerm
    t0: float
    t1: float
    y0: PyTree
    args: Any = None


def logistic() -> Problem:
    """y' = y(1 − y), from 0.01 to t = 10."""
    return Problem(diffrax.ODETerm(_logistic), 0.0, 10.0, jnp.array([0.01]))


def _logistic(t: RealLike, y: Float[Array, " 1"], args: None) -> Float[Array, " 1"]:
    return y * (1 - y)


def lotka_volterra() -> Problem:
    """Prey H' = aH − bHL and predators L' = −cL + dHL, with `args = (a, b, c, d)`."""
    y0, args = jnp.array([20.0, 20.0]), jnp.array([0.5, 0.05, 0.5, 0.05])
    return Problem(diffrax.ODETerm(_lotka_volterra), 0.0, 20.0, y0, args)


def _lotka_volterra(
    t: RealLike, y: Float[Array, " 2"], args: Float[Array, " 4"]
) -> Float[Array, " 2"]:
    (prey, predators), (a, b, c, d) = y, args
    return jnp.stack([prey * (a - b * predators), predators * (d * prey - c)])


def rigid_body() -> Problem:
    """Euler's equations of a free rigid body, to t = 20."""
    return Problem(diffrax.ODETerm(_rigid_body), 0.0, 20.0, jnp.array([1.0, 0.0, 0.9]))


def _rigid_body(t: RealLike, y: Float[Array, " 3"], args: None) -> Float[Array, " 3"]:
    return jnp.stack([-2 * y[1] * y[2], 1.25 * y[0] * y[2], -0.5 * y[0] * y[1]])


def fitzhugh_nagumo() -> Problem:
    """V' = c(V − V³/3 + R) and R' = −(V − a + bR)/c, with `args = (a, b, c)`."""
    y0, args = jnp.array([-1.0, 1.0]), jnp.array([0.2, 0.2, 3.0])
    return Problem(diffrax.ODETerm(_fitzhugh_nagumo), 0.0, 20.0, y0, args)


def _fitzhugh_nagumo(
    t: RealLike, y: Float[Array, " 2"], args: Float[Array, " 3"]
) -> Float[Array, " 2"]:
    (v, r), (a, b, c) = y, args
    return jnp.stack([c * (v - v**3 / 3 + r), -(v - a + b * r) / c])


def van_der_pol(*, mu: float = 1000.0, second_order: bool = False) -> Problem:
    """u'' = μ((1 − u²)u' − u), from (2, 0) to t = 6.3. It is stiff for a large μ.

    `args` holds the factors on the damping and on the restoring force, both μ. The
    state is `(u, du)` for a `SecondOrderTerm`, and otherwise one array.
    """
    u0, du0, args = jnp.array([2.0]), jnp.array([0.0]), jnp.array([mu, mu], float)
    return _mechanical(_van_der_pol, 6.3, u0, du0, args, second_order)


def _van_der_pol(t: RealLike, u: Array, du: Array, args: Float[Array, " 2"]) -> Array:
    damping, restoring = args
    return damping * (1 - u**2) * du - restoring * u


def three_body(*, second_order: bool = False) -> Problem:
    """One period of Arenstorf's orbit round the Earth and the Moon.

    `args` is the Moon's share of the mass. The state is `(u, du)` for a
    `SecondOrderTerm`, and otherwise the two joined in one array.
    """
    u0, du0 = jnp.array([0.994, 0.0]), jnp.array([0.0, -2.00158510637908252240537862])
    period, mass = 17.0652165601579625588917206249, jnp.array(0.012277471)
    return _mechanical(_three_body, period, u0, du0, mass, second_order)


def _three_body(t: RealLike, u: Array, du: Array, mass: Float[Array, ""]) -> Array:
    def pull(centre: Array) -> Array:
        offset = jnp.stack([u[0] - centre, u[1]])
        return offset / jnp.sum(offset**2) ** 1.5

    coriolis = 2 * jnp.stack([du[1], -du[0]])
    return u + coriolis - (1 - mass) * pull(-mass) - mass * pull(1 - mass)


def pleiades(*, second_order: bool = False) -> Problem:
    """Seven stars in a plane, to t = 3. `u` holds every x and then every y.

    `args` holds the masses. The state is `(u, du)` for a `SecondOrderTerm`, and
    otherwise the two joined in one array.
    """
    u0 = jnp.array([3.0, 3, -1, -3, 2, -2, 2, 3, -3, 2, 0, 0, -4, 4])
    du0 = jnp.array([0.0, 0, 0, 0, 0, 1.75, -1.5, 0, 0, 0, -1.25, 1, 0, 0])
    return _mechanical(_pleiades, 3.0, u0, du0, jnp.arange(1.0, 8.0), second_order)


def _pleiades(t: RealLike, u: Array, du: Array, masses: Float[Array, " 7"]) -> Array:
    positions = u.reshape(2, 7)
    offsets = positions[:, None, :] - positions[:, :, None]
    # A star's offset from itself is zero, so any distance will do.
    squares = jnp.sum(offsets**2, axis=0) + jnp.eye(7, dtype=u.dtype)
    strength = masses[None] / (squares * jnp.sqrt(squares))
    return jnp.sum(offsets * strength[None], axis=2).ravel()


def brusselator(*, num_points: int = 32) -> Problem:
    """A reaction–diffusion system on `num_points` inner points of [0, 1], to t = 10.

    The state has shape (2, `num_points`), and is held at (1, 3) on the boundary.
    `args` is the diffusivity. The stiffness grows with the square of `num_points`.
    """
    if num_points < 1:
        raise ValueError(f"`num_points` must be at least 1, got {num_points}.")
    x = jnp.linspace(0, 1, num_points + 2)[1:-1]
    y0 = jnp.stack([1 + jnp.sin(2 * jnp.pi * x), jnp.full_like(x, 3)])
    return Problem(diffrax.ODETerm(_brusselator), 0.0, 10.0, y0, jnp.array(0.02))


def _brusselator(
    t: RealLike, y: Float[Array, "2 points"], diffusivity: Float[Array, ""]
) -> Float[Array, "2 points"]:
    u, v = y
    boundary = jnp.array([[1], [3]], y.dtype)
    padded = jnp.concatenate([boundary, y, boundary], axis=1)
    laplacian = (padded[:, :-2] - 2 * y + padded[:, 2:]) * (len(u) + 1) ** 2
    reaction = jnp.stack([1 + u**2 * v - 4 * u, 3 * u - u**2 * v])
    return reaction + diffusivity * laplacian


class _FirstOrderForm(eqx.Module):
    term: SecondOrderTerm

    def __call__(self, t: RealLike, y: Float[Array, " size"], args: Any) -> Array:
        return jnp.concatenate(self.term.vf(t, tuple(jnp.split(y, 2)), args))


def _mechanical(
    fn: Any, t1: float, u0: Array, du0: Array, args: Any, second_order: bool
) -> Problem:
    term = SecondOrderTerm(fn)
    if second_order:
        return Problem(term, 0.0, t1, (u0, du0), args)
    joined = jnp.concatenate([u0, du0])
    return Problem(diffrax.ODETerm(_FirstOrderForm(term)), 0.0, t1, joined, args)
