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
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._adapter.terms import SecondOrderTerm
from ._checks import check_count
from ._types import RealLike

__all__ = [
    "Problem",
    "brusselator",
    "chaboche",
    "fitzhugh_nagumo",
    "logistic",
    "lotka_volterra",
    "neural",
    "neurons",
    "pleiades",
    "rigid_body",
    "springs",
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
    check_count("num_points", num_points)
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


def springs(*, num_units: int = 2, period: RealLike = 0.3) -> Problem:
    """A stiff chain of masses, springs and dampers, shaken at one end, to t = 1.

    The state holds the positions and then the velocities. `args` is a dictionary, which
    also holds the `period` of the force. From Messner, Hu and Chen, with stable signs.
    """
    args = _ranges(
        num_units, stiffness=(0.01, 1), damping=(1e-6, 1e-4), mass=(1e-7, 1e-5)
    )
    return _from_rest(_springs, 1.0, 2 * num_units, args, period=period)


def _springs(t: RealLike, y: Float[Array, " 2*n"], args: dict[str, Array]) -> Array:
    x, v = y.reshape(2, -1)
    stretch, rate = (jnp.append(z[1:], 0) - z for z in (x, v))
    tension = args["stiffness"] * stretch + args["damping"] * rate
    behind = jnp.append(-_wave(t, args["period"]), tension[:-1])
    return jnp.concatenate([v, (tension - behind) / args["mass"]])


def neurons(*, num_units: int = 2, current: RealLike = 1.0) -> Problem:
    """Weakly coupled neurons, driven by a current, to t = 10.

    The state holds every voltage, and then the gates m, h and q. `args` is a
    dictionary, which also holds the amplitude `current`. From Messner, Hu and Chen,
    with a diffusive coupling.
    """
    common = "capacitance g_na e_na g_k e_k g_leak e_leak m_inf h_inf q_inf".split()
    args = _ranges(
        num_units,
        **dict.fromkeys(common, (0.1, 1)),
        tau_m=(0.5, 5),
        tau_h=(1.5, 15),
        tau_q=(1, 10),
        coupling=(0.001, 0.01),
        period=(0.5, 2),
    )
    return _from_rest(_neurons, 10.0, 4 * num_units, args, current=current)


def _neurons(t: RealLike, y: Float[Array, " 4*n"], args: dict[str, Array]) -> Array:
    v, m, h, q = y.reshape(4, -1)
    inflow = (
        args["current"] * _wave(t, args["period"])
        - args["g_na"] * m**3 * h * (v - args["e_na"])
        - args["g_k"] * q**4 * (v - args["e_k"])
        - args["g_leak"] * (v - args["e_leak"])
        + args["coupling"] * (jnp.sum(v) - len(v) * v)
    )
    gates = [
        (args[f"{name}_inf"] - gate) / args[f"tau_{name}"]
        for name, gate in dict(m=m, h=h, q=q).items()
    ]
    return jnp.concatenate([inflow / args["capacitance"], *gates])


def chaboche(*, num_units: int = 2, amplitude: RealLike = 10.0) -> Problem:
    """A viscoplastic metal under cyclic strain, to t = 10.

    The state holds the stress, the isotropic hardening and `num_units` back stresses.
    `args` is a dictionary, which also holds the strain rate's `amplitude`. From
    Messner, Hu and Chen, at an amplitude that makes the metal yield.
    """
    return _from_rest(
        _chaboche,
        10.0,
        2 + num_units,
        _ranges(num_units, hardening=(0.1, 1), recovery=(0.1, 0.5)),
        modulus=10,
        viscosity=2,
        yield_stress=1,
        saturation=10,
        saturation_rate=1,
        amplitude=amplitude,
    )


def _chaboche(t: RealLike, y: Float[Array, " 2+n"], args: dict[str, Array]) -> Array:
    stress, isotropic, back = y[0], y[1], y[2:]
    effective = stress - jnp.sum(back)
    excess = jnp.abs(effective) - isotropic - args["yield_stress"]
    speed = jnp.maximum(excess / args["viscosity"], 0) ** 5
    flow = speed * jnp.sign(effective)
    loading = args["modulus"] * (args["amplitude"] * _wave(t, 1) - flow)
    saturating = args["saturation_rate"] * (args["saturation"] - isotropic)
    shifting = 2 / 3 * args["hardening"] * flow - args["recovery"] * back * speed
    return jnp.concatenate([loading[None], saturating[None], shifting])


def neural(*, num_units: int = 2, period: RealLike = 0.3) -> Problem:
    """Three tanh layers with fixed random weights, driven by a sine, to t = 1.

    `args` is a dictionary with the `layers`, as pairs of a weight and a bias, and the
    `period` of the sine. From Messner, Hu and Chen.
    """
    check_count("num_units", num_units)
    width, random = num_units + 1, np.random.RandomState(0)

    def draw(*shape: int) -> Array:
        return jnp.asarray(random.uniform(-(width**-0.5), width**-0.5, shape), float)

    layers = [(draw(out, width), draw(out)) for out in (width, width, num_units)]
    return _from_rest(_neural, 1.0, num_units, dict(layers=layers), period=period)


def _neural(t: RealLike, y: Float[Array, " n"], args: dict[str, Any]) -> Array:
    x = jnp.append(y, _wave(t, args["period"]))
    for weight, bias in args["layers"]:
        x = jnp.tanh(weight @ x + bias)
    return x


def _wave(t: RealLike, period: RealLike) -> Array:
    return jnp.sin(2 * jnp.pi * t / period)


def _ranges(num_units: int, **bounds: tuple[float, float]) -> dict[str, Array]:
    check_count("num_units", num_units)
    return {name: jnp.linspace(*ends, num_units) for name, ends in bounds.items()}


def _from_rest(
    fn: Any, t1: float, size: int, args: dict[str, Any], **scalars: RealLike
) -> Problem:
    args = args | {name: jnp.asarray(x, float) for name, x in scalars.items()}
    return Problem(diffrax.ODETerm(fn), 0.0, t1, jnp.zeros(size), args)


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
