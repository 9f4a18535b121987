"""Value, band and gradient follow a change of units, of order, or of origin.

The changes are arguments of one compiled program, so each further one costs nothing.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import probsolvers as ps

TS, RATES, Y0 = np.array([1.3, 2.9, 4]), np.array([1.5, 0.7]), np.array([1.0, 0, 0])
WEIGHTS, KEY = np.array([1.0, -2, 3]), jax.random.key(0)


def oscillator(t, y, k):
    """A pendulum, and a third variable that lags behind its energy."""
    return jnp.stack([y[1], -k[0] * jnp.sin(y[0]), k[1] * (y[1] ** 2 - y[2])])


def constrained(t, y, k):
    """The same pendulum, and an algebraic third variable."""
    return oscillator(t, y, k).at[2].set(k[1] * y[1] ** 2 - jnp.sinh(y[2]))


# It mixes the equations, and has rank 2.
MIXING = np.array([[1, 0.5, 0], [1, 0, 0], [0.5, 0, 1]])
MASS = MIXING * np.array([1, 1, 0])


class Change(NamedTuple):
    """New numbers are the old ones times these."""

    time: float = 1.0
    components: np.ndarray = np.ones(3)
    equations: np.ndarray = np.ones(3)
    parameters: np.ndarray = np.ones(2)
    order: np.ndarray = np.arange(3)
    start: float = 0.0
    zero: float = 0.0


def changes(reach, by_component):
    rng = np.random.default_rng(0)

    def tens(*shape):
        return 10.0 ** rng.integers(-reach, reach + 1, shape)

    def components():
        return tens(3) if by_component else np.full(3, tens())

    ends = [10.0**-reach, 10.0**reach]
    yield from (Change(time=x) for x in ends)
    yield from (Change(components=np.full(3, x)) for x in ends)
    yield from (Change(components=components()) for _ in range(6))
    yield from (Change(equations=tens(3)) for _ in range(3))
    yield from (Change(parameters=tens(2)) for _ in range(3))
    yield from (Change(order=np.array(x)) for x in ([2, 0, 1], [1, 0, 2]))
    yield from (Change(start=x) for x in (-2.0, 10.0 ** (reach // 4)))
    yield Change(zero=1e-16)
    if reach > 6:
        for _ in range(6):
            yield Change(tens(), components(), tens(3), tens(2), rng.permutation(3))


def outputs(solver, kind, change):
    """The mean, the std and the gradient by the rates, in the old units."""
    unit, order = change.components, change.order
    back = jnp.argsort(order)

    def field(t, y, k):
        y, k = y[back] / unit, k / change.parameters
        if "dae" in kind:
            return (change.equations * (MIXING @ constrained(t, y, k)))[order]
        return (oscillator(t, y, k) * unit / change.time)[order]

    term = diffrax.ODETerm(field)
    if "dae" in kind:
        mass = change.equations[:, None] * MASS * (change.time / unit)[None]
        term = ps.MassMatrixTerm(field, mass[order][:, order])
    options = dict(saveat=diffrax.SaveAt(ts=change.time * (change.start + TS)))
    if "adaptive" in kind:
        options["stepsize_controller"] = diffrax.PIDController(1e-3, 1e-5 * unit[order])

    def loss(k):
        y0 = (unit * jnp.where(Y0 == 0, change.zero, Y0))[order]
        if "uncertain" in kind:
            y0 = ps.Uncertain(y0, std=0.01 * unit[order])
            k = ps.Uncertain(k, std=0.02 * change.parameters)
        span = (change.time * x for x in (change.start, change.start + TS[-1], 0.25))
        posterior = ps.probsolve(
            term, solver, *span, y0, k, throw=False, **options
        ).posterior
        mean, std = (x[:, back] / unit[None] for x in (posterior.mean, posterior.std))
        return jnp.sum(mean @ WEIGHTS), (mean, std)

    gradient, (mean, std) = jax.grad(loss, has_aux=True)(RATES * change.parameters)
    return mean, std, gradient * change.parameters


def exact(kind):
    options = dict(t_eval=TS, args=(RATES,), rtol=1e-8, atol=1e-10)
    ys = solve_ivp(jax.jit(oscillator), (0, TS[-1]), Y0, **options).y.T
    if "dae" in kind:
        ys[:, 2] = np.arcsinh(RATES[1] * ys[:, 1] ** 2)
    return ys


# Each with whether a component may have its own unit. A filter's share one scale.
SOLVERS = {
    "Tsit5": (diffrax.Tsit5(), True),
    "Radau": (ps.Radau(2), True),
    "chunked": (ps.ChunkedImplicitEuler(16), True),
    "EK1": (ps.EK1(3), False),
    "IteratedEK0": (ps.IteratedEK0(3), False),
    "BlockEK1": (ps.BlockEK1(3), False),
    "ParaIEKS": (ps.ParaIEKS(3, window_size=4, parallel=False), False),
    "Perturbed": (ps.Perturbed(diffrax.Bosh3(), key=KEY), True),
    "Bashforth": (ps.ProbAdamsBashforth(3, key=KEY), True),
    "Moulton": (ps.ProbAdamsMoulton(3, key=KEY), True),
}
IN_CI = [
    ("Tsit5", "adaptive_uncertain", 64),
    ("Radau", "adaptive_dae", 64),
    ("Radau", "fixed_uncertain", 32),
    ("chunked", "fixed_dae", 64),
    ("EK1", "adaptive", 32),
]
CASES = [
    (name, steps + kind, bits)
    for name in SOLVERS
    for steps in ("fixed", "adaptive")
    for kind in ("", "_uncertain", "_dae")
    for bits in (64, 32)
    if kind != "_dae" or name in ("Radau", "chunked", "EK1")
]


@pytest.mark.parametrize(
    "name, kind, bits",
    [
        pytest.param(*x, marks=[pytest.mark.exhaustive] * (x not in IN_CI))
        for x in CASES
    ],
)
def test_the_answer_follows(name, kind, bits):
    solver, by_component = SOLVERS[name]
    truth, wrong = exact(kind), []
    with jax.enable_x64(bits == 64):
        run = jax.jit(lambda change: outputs(solver, kind, change))
        mean, std, gradient = map(np.asarray, run(Change()))
        np.testing.assert_allclose(mean, truth, atol=0.1)
        # In float32, the product of two changes would leave its range.
        for change in changes(12 if bits == 64 else 6, by_component):
            change = change._replace(time=float(change.time))
            new = run(change)
            rounding = 1e-9 if bits == 64 else 1e-4
            gaps = [
                np.max(np.abs(new[0] - mean)) / (1e-3 * std.max() + rounding),
                np.max(np.abs(new[1] - std) / (0.2 * std.max(0) + rounding)),
                np.max(np.abs(new[2] - gradient)) / (1e-3 * np.abs(gradient).max()),
            ]
            if not np.all(np.less(gaps, 1)):
                wrong.append(f"{np.round(gaps, 1)} for {change}")
    assert not wrong, "\n".join(wrong)
