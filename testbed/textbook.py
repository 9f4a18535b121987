"""Problems that a newcomer might try first, at constant steps of 0.1."""

from typing import NamedTuple

import diffrax
import jax
import numpy as np

import probsolvers as ps

from .classical import Problem, as_one_field

STEP = 0.1


def _of(rates):
    return lambda t, y, xp: xp.stack(rates(xp, t, *y))


def _kepler(xp, t, x, y, u, v):
    cube = (x**2 + y**2) ** 1.5
    return [u, v, -x / cube, -y / cube]


_RATES = {
    "Decay": (lambda xp, t, y: [-y], [1], 10),
    "Forced decay": (lambda xp, t, y: [xp.sin(3 * t) - 2 * y], [1], 10),
    "Logistic": (lambda xp, t, y: [3 * y * (1 - y)], [0.01], 5),
    "Damped spring": (lambda xp, t, x, v: [v, -4 * x - 0.5 * v], [1, 0], 10),
    "Pendulum": (lambda xp, t, x, v: [v, -9.81 * xp.sin(x)], [2, 0], 10),
    "Lotka–Volterra": (
        lambda xp, t, x, y: [1.5 * x - x * y, x * y - 3 * y],
        [1, 1],
        10,
    ),
    "Van der Pol": (lambda xp, t, x, v: [v, (1 - x**2) * v - x], [2, 0], 20),
    "FitzHugh–Nagumo": (
        lambda xp, t, v, r: [3 * (v - v**3 / 3 + r), (0.2 - v - 0.2 * r) / 3],
        [-1, 1],
        20,
    ),
    "Brusselator": (
        lambda xp, t, x, y: [1 + x**2 * y - 4 * x, 3 * x - x**2 * y],
        [1.5, 3],
        20,
    ),
    "Epidemic": (
        lambda xp, t, s, i, r: [-1.7 * s * i, 1.7 * s * i - 0.5 * i, 0.5 * i],
        [0.999, 0.001, 0],
        20,
    ),
    "Rigid body": (
        lambda xp, t, x, y, z: [-2 * y * z, 1.25 * x * z, -0.5 * x * y],
        [1, 0, 0.9],
        20,
    ),
    "Kepler": (_kepler, [0.5, 0, 0, 3**0.5], 10),
    "Rössler": (
        lambda xp, t, x, y, z: [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)],
        [1, 1, 0],
        20,
    ),
    "Lorenz": (
        lambda xp, t, x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z],
        [1, 1, 1],
        2,
    ),
}
# With so small a `floor`, an error is relative to the component's largest value.
TEXTBOOK = [
    Problem(name, _of(rates), y0, t1, floor=1e-3)
    for name, (rates, y0, t1) in _RATES.items()
]


class Run(NamedTuple):
    succeeded: bool
    # As `Problem.error`.
    error: float
    # The share of the errors after the start that are within two standard deviations.
    coverage: float


def solve_all(solver):
    """`probsolve` on each problem, through one compiled program."""
    term, inputs = as_one_field(TEXTBOOK)

    @jax.jit
    def solve(index, y0, ts):
        options = dict(saveat=diffrax.SaveAt(ts=ts), throw=False)
        sol = ps.probsolve(term, solver, 0.0, ts[-1], STEP, y0, index, **options)
        return sol.result == diffrax.RESULTS.successful, sol.ys, sol.posterior.std

    def run(problem):
        succeeded, ys, std = jax.device_get(solve(*inputs(problem), problem.ts))
        ys, std = (x[:, : len(problem.y0)] for x in (ys, std))
        covered = (np.abs(ys - problem.reference) <= 2 * std) & np.isfinite(std)
        return Run(bool(succeeded), problem.error(ys), covered[1:].mean())

    return [run(problem) for problem in TEXTBOOK]
