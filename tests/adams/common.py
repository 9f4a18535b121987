"""Compiling is what takes time, so one compiled ensemble serves many problems."""

import functools as ft

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 64)
NUM_TIMES = 11
NUM_POINTS = 257

BASHFORTH = [f"AB{order}" for order in range(1, 6)]
MOULTON = [f"AM{order}" for order in range(1, 6)]
each_method = pytest.mark.parametrize("method", BASHFORTH + MOULTON)
each_adaptive = pytest.mark.parametrize("method", ["AB1", "AB4", "AM1", "AM2", "AM5"])
VARIANTS = {
    "": {},
    "exact": dict(sampler=ps.ExactSampler()),
    "linearised": dict(sampler=ps.LinearisedSampler()),
    "jacobian": dict(noise=ps.JacobianNoise()),
}


def build(method, scale=0.0, key=KEY, **options):
    """The solver for a name like "AB2" or "AM1 exact". The digit is the order."""
    kind = ps.ProbAdamsBashforth if method[1] == "B" else ps.ProbAdamsMoulton
    options |= VARIANTS[method[4:]]
    return kind(order_of(method), key=key, scale=scale, **options)


def order_of(method):
    return int(method[2])


def wave(t, xp=np):
    """The solution of the problem "wave"."""
    return xp.stack([xp.sin(2 * t), xp.exp(-t) + xp.cos(t)], axis=-1)


def wave_field(t, y, a):
    def coupling(y):
        return jnp.stack([jnp.sin(y[1]) - y[0] * jnp.cos(t), -y[0] * y[1] / 2])

    rate = jnp.stack([2 * jnp.cos(2 * t), -jnp.exp(-t) - jnp.sin(t)])
    return rate + a * (coupling(y) - coupling(wave(t, jnp)))


# Each has two components, and one parameter.
FIELDS = {
    "wave": wave_field,
    "decay": lambda t, y, a: -a * y,
    "shear": lambda t, y, a: jnp.stack([4 * y[1] - y[0], -y[0] / 2 - 3 * y[1]]),
    "power": lambda t, y, a: jnp.full(2, (a + 1) * t**a),
    "stiff": lambda t, y, a: -a * (y - jnp.cos(t)) - jnp.sin(t),
    "logistic": lambda t, y, a: y * (1 - y),
    "square": lambda t, y, a: y**2,
    "norm": lambda t, y, a: 1 - jnp.linalg.norm(y) * y,
    "root": lambda t, y, a: -jnp.sqrt(y),
    "jump": lambda t, y, a: -y + jnp.where(t > a, 1.0, 0.0),
    "hole": lambda t, y, a: jnp.where(t > a, jnp.nan, -y),
    "van der Pol": lambda t, y, a: jnp.stack(
        [y[1], a * ((1 - y[0] ** 2) * y[1] - y[0])]
    ),
}


@jax.jit  # So that it is traced once.
def _field(t, y, args):
    index, a = args
    return jax.lax.switch(index, list(FIELDS.values()), t, y, a)


def _inputs(problem, y0, t0, t1, a, scale, ts, **steps):
    ts = np.linspace(t0, t1, NUM_TIMES) if ts is None else ts
    y0 = np.broadcast_to(y0, (2,))
    numbers = dict(y0=y0, t0=t0, t1=t1, a=a, scale=scale, ts=ts, **steps)
    index = np.int32(list(FIELDS).index(problem))
    return {name: np.asarray(x, float) for name, x in numbers.items()}, index


_compiled = {}


def _run(method, controller, inputs):
    def member(x, index, key):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(_field),
            build(method, x["scale"], key),
            x["t0"],
            x["t1"],
            x.get("dt0"),
            x["y0"],
            (index, x["a"]),
            saveat=diffrax.SaveAt(ts=x["ts"]),
            stepsize_controller=controller(x),
            adjoint=diffrax.ForwardMode(),  # It compiles fastest.
            max_steps=5000,
            throw=False,
        )

    # Compiled ahead of time, so that clearing JAX's caches does not lose it.
    if (method, controller) not in _compiled:
        members = jax.jit(jax.vmap(member, (None, None, 0)))
        _compiled[method, controller] = members.lower(*inputs, KEYS).compile()
    return jax.device_get(_compiled[method, controller](*inputs, KEYS))


def _constant(x):
    return diffrax.ConstantStepSize()


def _step_to(x):
    return diffrax.StepTo(x["grid"])


def _pid(x):
    pid = diffrax.PIDController(x["rtol"], x["atol"])
    return diffrax.ClipStepSizeController(pid, jump_ts=x["jumps"])


def fixed(method, problem, y0, *, dt0, t0=0, t1=1, a=1, scale=0, ts=None):
    """A batch of solutions, one for each key, saved at `NUM_TIMES` times."""
    return _run(method, _constant, _inputs(problem, y0, t0, t1, a, scale, ts, dt0=dt0))


def gridded(method, problem, y0, *, grid, a=1, scale=0, ts=None):
    assert len(grid) == NUM_POINTS
    inputs = _inputs(problem, y0, grid[0], grid[-1], a, scale, ts, grid=grid)
    return _run(method, _step_to, inputs)


def adaptive(
    method, problem, y0, *, rtol, atol=None, t0=0, t1=1, a=1, scale=0, ts=None, **steps
):
    atol = rtol if atol is None else atol
    steps = dict(dt0=(t1 - t0) / 100, jumps=[1e30] * 3, rtol=rtol, atol=atol) | steps
    return _run(method, _pid, _inputs(problem, y0, t0, t1, a, scale, ts, **steps))


def _matches(sol, result):
    # In NumPy, where nothing has to compile.
    return np.equal(*jax.tree.leaves((sol.result, result)))


def all_are(sol, result):
    return np.all(_matches(sol, result))


def none_succeeds(sol):
    return not np.any(_matches(sol, diffrax.RESULTS.successful))


def values(sol):
    """(members, times, 2), from solves that must have succeeded."""
    assert all_are(sol, diffrax.RESULTS.successful)
    return np.asarray(sol.ys)


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def quick_if(names, *quick):
    mark = ft.partial(pytest.param, marks=pytest.mark.quick)
    return [mark(name) if name in quick else name for name in names]
