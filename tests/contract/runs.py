"""Compiling is what takes time, so each solve here serves many problems."""

import functools as ft

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ..helpers import RESULTS

SIZE, NUM_TIMES = 3, 11


def random_field(t, y, w, xp=jnp):
    """Smooth, and closed under changes of units, of direction and of order."""
    hidden = xp.tanh(w["inner"] @ y + w["bias"])
    return w["outer"] @ hidden + w["forcing"] * xp.sin(
        w["frequency"] * t + w["bias"][0]
    )


def random_weights(rng):
    shapes = dict(inner=(4, SIZE), outer=(SIZE, 4), bias=4, forcing=SIZE, frequency=())
    return {name: 0.7 * rng.normal(size=shape) for name, shape in shapes.items()}


def _polynomial(t, y, c):
    forcing = c["constant"] + c["ramp"] * (t**2 + t)
    jump = jnp.where((t > c["a"]) & (t < c["end"]), c["jump"], 0)
    return y * (c["linear"] + c["square"] * y) + forcing + jump


# Each is a branch of one `lax.switch`, and each branch takes time to compile.
_FORMS = {
    "polynomial": _polynomial,
    "power of time": lambda t, y, c: jnp.full_like(y, (c["a"] + 1) * t ** c["a"]),
    "power": lambda t, y, c: -(y ** c["a"]),
    "norm": lambda t, y, c: 1 - jnp.linalg.norm(y) * y,
    "drag": lambda t, y, c: -jnp.linalg.norm(y - c["a"]) * (y - c["a"]),
    "random": lambda t, y, c: random_field(t, y, c["weights"]),
}
ALL_FORMS = tuple(_FORMS)


def _polynomials(a):
    """The coefficients of the fields of that form. Their jumps are at the time `a`."""
    return {
        "decay": dict(linear=-a),
        "constant": dict(constant=a),
        "t² + t": dict(ramp=1),
        "logistic": dict(linear=1, square=-1),
        "square": dict(square=1),
        "jump": dict(linear=-1, jump=1),
        "pulse": dict(jump=1 / (2 * a or 1), end=3 * a),
        "hole": dict(linear=-1, jump=np.nan),
        "wall": dict(linear=-1, jump=np.inf),
    }


@ft.cache
def _switch(forms):
    branches = [_FORMS[form] for form in forms]
    return jax.jit(lambda t, y, x: jax.lax.switch(x["form"], branches, t, y, x))


@ft.lru_cache(maxsize=8)  # Compiled ahead of time, it outlives `jax.clear_caches`.
def _compile(fn, static, structure, leaves):
    return jax.jit(ft.partial(fn, *static)).lower(structure.unflatten(leaves)).compile()


def run_compiled(fn, static, inputs):
    """`fn(*static, inputs)` as NumPy arrays, in the precision that JAX is set to."""
    leaves, structure = jax.tree.flatten(inputs)
    leaves = [np.asarray(x, jnp.result_type(x)) for x in leaves]
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    compiled = _compile(fn, static, structure, shapes)
    return jax.device_get(compiled(structure.unflatten(leaves)))


def solve_inputs(config, forms, x, via=diffrax.diffeqsolve):
    """The steps are adaptive, on a grid or constant, according to what `x` holds."""
    controller = diffrax.ConstantStepSize()
    if "rtol" in x:
        controller = diffrax.PIDController(x["rtol"], x["atol"])
    if "jumps" in x:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=x["jumps"])
    if "grid" in x:
        controller = diffrax.StepTo(x["grid"])
    return via(
        config.rewrite(diffrax.ODETerm(_switch(forms)), x["y0"]),
        config.build(SIZE, x["scale"]),
        x["t0"],
        x["t1"],
        x.get("dt0"),
        x["y0"],
        x,
        saveat=diffrax.SaveAt(ts=x["ts"]),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),  # It compiles fastest.
        max_steps=config.max_steps,
        throw=False,
    )


def inputs(forms, field, y0, *, t0=0, t1=1, a=1, scale=0, ts=None, **steps):
    """`field` names a form or a polynomial, or holds the weights of a random field."""
    numbers = dict.fromkeys(["constant", "ramp", "linear", "square", "jump"], 0)
    numbers["end"] = np.inf
    form, weights = field, random_weights(np.random.default_rng(0))
    if isinstance(field, dict):
        form, weights = "random", field
    elif field not in _FORMS:
        form, numbers = "polynomial", numbers | _polynomials(a)[field]
    ts = np.linspace(t0, t1, NUM_TIMES) if ts is None else ts
    numbers |= dict(y0=np.broadcast_to(y0, SIZE), t0=t0, t1=t1, a=a, scale=scale, ts=ts)
    numbers = {key: np.asarray(x, float) for key, x in (numbers | steps).items()}
    return numbers | dict(form=np.int32(forms.index(form)), weights=weights)


_FIXED_FORMS = ("polynomial", "power of time", "norm")


def fixed(config, field, y0, *, dt, forms=_FIXED_FORMS, **problem):
    """On constant steps. `dt` is the method's own step, not a chunk or window."""
    x = inputs(forms, field, y0, dt0=dt * config.sub_steps, **problem)
    return run_compiled(solve_inputs, (config, forms), x)


def adaptive(config, field, y0, *, rtol=1e-8, t0=0, t1=1, forms=ALL_FORMS, **problem):
    defaults = dict(dt0=(t1 - t0) / 100, jumps=[1e30] * 3, rtol=rtol, atol=rtol)
    x = inputs(forms, field, y0, t0=t0, t1=t1, **defaults | problem)
    return run_compiled(solve_inputs, (config, forms), x)


def ended(sol, result):
    # In NumPy, where nothing has to compile.
    return bool(np.all(np.equal(*jax.tree.leaves((sol.result, result)))))


def succeeded(sol):
    return ended(sol, RESULTS.successful)


def values(sol):
    """The saved states of a solve that must have succeeded."""
    assert succeeded(sol), RESULTS[sol.result]
    return sol.ys


def error(sol, exact):
    """The largest error of a solve that must have succeeded."""
    exact = np.asarray(exact)
    return np.abs(values(sol) - exact.reshape(len(exact), -1)).max()
