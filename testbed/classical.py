"""Classical test problems, for the tests and the benchmarks.

Classes A to E are the DETEST set, from Hull, Enright, Fellen and Sedgwick, *Comparing
numerical methods for ordinary differential equations* (1972).
"""

import dataclasses
import functools as ft
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

from . import stiff

NUM_TIMES = 11


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    name: str
    # `field(t, y, xp)`, where `xp` is NumPy or `jax.numpy`.
    field: Callable
    y0: list[float]
    t1: float = 20.0
    # The `atol` that goes with an `rtol` of one.
    floor: float = 1.0
    stiff: bool = False

    @property
    def ts(self):
        return np.linspace(0, self.t1, NUM_TIMES)

    @ft.cached_property
    def reference(self):
        """SciPy's solution at `ts`."""
        out = scipy.integrate.solve_ivp(
            lambda t, y: self.field(t, y, np),
            (0, self.t1),
            self.y0,
            "LSODA" if self.stiff else "DOP853",
            self.ts,
            rtol=1e-13,
            atol=1e-14 * self.floor,
        )
        assert out.success
        return out.y.T

    @property
    def size(self):
        """`floor` plus each component's largest value at `ts`."""
        return self.floor + np.abs(self.reference).max(axis=0)

    def error(self, ys):
        """The largest error at `ts`, in units of `size`."""
        ys = np.asarray(ys)[:, : len(self.y0)]
        return np.max(np.abs(ys - self.reference) / self.size)


def _predation(t, y, xp):
    return [2 * (y[0] - y[0] * y[1]), y[0] * y[1] - y[1]]


def _linear_reaction(t, y, xp):
    return [y[1] - y[0], y[0] - 2 * y[1] + y[2], y[1] - y[2]]


def _nonlinear_reaction(t, y, xp):
    return [-y[0], y[0] - y[1] ** 2, y[1] ** 2]


def _torus(t, y, xp):
    r = xp.sqrt(y[0] ** 2 + y[1] ** 2)
    return [-y[1] - y[0] * y[2] / r, y[0] - y[1] * y[2] / r, y[0] / r]


def _rigid_body(t, y, xp):
    return [y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]]


def _decay_chain(rates):
    matrix = np.diag(rates, -1) - np.diag([*rates, 0.0])
    return lambda t, y, xp: xp.asarray(matrix) @ y


def _heat(t, y, xp):
    padded = xp.pad(y, 1)
    return padded[:-2] - 2 * y + padded[2:]


_GRAVITY, _SUN = 2.95912208286, 1.00000597682
_MASSES = np.array(
    [
        9.54786104043e-4,
        2.85583733151e-4,
        4.37273164546e-5,
        5.17759138449e-5,
        1 / 360_000,
    ]
)
_POSITIONS = [
    *(3.42947415189, 3.35386959711, 1.35494901715),
    *(6.64145542550, 5.97156957878, 2.18231499728),
    *(11.2630437207, 14.6952576794, 6.27960525067),
    *(-30.1552268759, 1.65699966404, 1.43785752721),
    *(-21.1238353380, 28.4465098142, 15.3882659679),
]
_VELOCITIES = [
    *(-0.557160570446, 0.505696783289, 0.230578543901),
    *(-0.415570776342, 0.365682722812, 0.169143213293),
    *(-0.325325669158, 0.189706021964, 0.0877265322780),
    *(-0.0240476254170, -0.287659532608, -0.117219543175),
    *(-0.176860753121, -0.216393453025, -0.0148647893090),
]


def _outer_planets(t, y, xp):
    def inverse_square(x, padding=0.0):
        return x / (xp.sum(x * x, axis=-1, keepdims=True) + padding) ** 1.5

    x = y[:15].reshape(5, 3)
    solar = inverse_square(x)
    mutual = inverse_square(x[None] - x[:, None], np.eye(5)[..., None])
    # The origin is the Sun, which each planet pulls too.
    pulls = xp.sum(_MASSES[None, :, None] * (mutual - solar[None]), axis=1)
    return xp.concatenate([y[15:], _GRAVITY * (pulls - _SUN * solar).ravel()])


def _kepler(t, y, xp):
    cube = (y[0] ** 2 + y[1] ** 2) ** 1.5
    return [y[2], y[3], -y[0] / cube, -y[1] / cube]


def _second_order(acceleration):
    return lambda t, y, xp: [y[1], acceleration(t, y[0], y[1], xp)]


_bessel = _second_order(lambda t, u, v, xp: -v / (t + 1) - u + u / (2 * t + 2) ** 2)
_van_der_pol = _second_order(lambda t, u, v, xp: (1 - u**2) * v - u)
_duffing = _second_order(lambda t, u, v, xp: u**3 / 6 - u + 2 * xp.sin(2.78535 * t))
_fall = _second_order(lambda t, u, v, xp: 0.032 - 0.4 * v**2)
_pursuit = _second_order(lambda t, u, v, xp: xp.sqrt(1 + v**2) / (25 - t))

DETEST = (
    Problem("A1", lambda t, y, xp: -y, [1]),
    Problem("A2", lambda t, y, xp: -(y**3) / 2, [1]),
    Problem("A3", lambda t, y, xp: y * xp.cos(t), [1]),
    Problem("A4", lambda t, y, xp: y / 4 * (1 - y / 20), [1]),
    Problem("A5", lambda t, y, xp: (y - t) / (y + t), [4]),
    Problem("B1", _predation, [1, 3]),
    Problem("B2", _linear_reaction, [2, 0, 1]),
    Problem("B3", _nonlinear_reaction, [1, 0, 0]),
    Problem("B4", _torus, [3, 0, 0]),
    Problem("B5", _rigid_body, [0, 1, 1]),
    Problem("C1", _decay_chain(np.ones(9)), [1] + [0] * 9),
    Problem("C2", _decay_chain(np.arange(1.0, 10)), [1] + [0] * 9),
    Problem("C3", _heat, [1] + [0] * 9),
    Problem("C4", _heat, [1] + [0] * 50),
    Problem("C5", _outer_planets, _POSITIONS + _VELOCITIES),
    *(
        Problem(f"D{i}", _kepler, [1 - e, 0, 0, np.sqrt((1 + e) / (1 - e))])
        for i, e in enumerate([0.1, 0.3, 0.5, 0.7, 0.9], 1)
    ),
    Problem("E1", _bessel, [0.6713967071418030, 0.09540051444747446]),
    Problem("E2", _van_der_pol, [2, 0]),
    Problem("E3", _duffing, [0, 0]),
    Problem("E4", _fall, [30, 0]),
    Problem("E5", _pursuit, [0, 0]),
)


def _stiff(name, floor):
    problem = stiff.SMALL[name]()
    fn, rates = problem.term.vector_field.fn, problem.args.tolist()
    y0 = problem.y0.tolist()
    return Problem(name, lambda t, y, xp: fn(y, rates), y0, problem.t1, floor, True)


STIFF = (_stiff("Robertson", 1e-6), _stiff("HIRES", 1e-3), _stiff("Oregonator", 1.0))


def as_one_field(problems):
    """One term for all `problems`, and a function from one to its `args` and `y0`.

    Shorter states are padded with zeros.
    """
    size = max(len(x.y0) for x in problems)
    kinds = list(dict.fromkeys((x.field, len(x.y0)) for x in problems))

    def padded(field, own):
        return lambda t, y: jnp.pad(
            jnp.asarray(field(t, y[:own], jnp)), (0, size - own)
        )

    branches = [padded(*kind) for kind in kinds]
    field = jax.jit(lambda t, y, index: jax.lax.switch(index, branches, t, y))

    def inputs(problem):
        own = len(problem.y0)
        y0 = np.pad(np.array(problem.y0, float), (0, size - own))
        return kinds.index((problem.field, own)), y0

    return diffrax.ODETerm(field), inputs


def solver_for(problems, build, max_steps):
    """`solve(problem, rtol)` for any of `problems`, through one compiled program.

    `build` gives the solver for a state's size.
    """
    term, inputs = as_one_field(problems)

    @jax.jit
    def run(index, y0, ts, rtol, atol):
        return diffrax.diffeqsolve(
            term,
            build(len(y0)),
            ts[0],
            ts[-1],
            None,
            y0,
            index,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol, atol),
            adjoint=diffrax.ForwardMode(),  # It compiles fastest.
            max_steps=max_steps,
            throw=False,
        )

    def solve(problem, rtol):
        tolerances = rtol, rtol * problem.floor
        return jax.device_get(run(*inputs(problem), problem.ts, *tolerances))

    return solve
