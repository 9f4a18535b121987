"""New values reuse the compiled program."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import assert_close, decay, exhaustive, pid, solve
from .solvers import CHUNKED, KINDS, RANDOMISED

# Each gives a number in another way.
NUMBERS = [1.0, 2, np.float64(3), jnp.asarray(4.0)]
KEYS = [jax.random.key(0), jax.random.key(1), jax.random.PRNGKey(2), jax.random.key(3)]
GRIDS = [[0, 0.3, 1], (0, 1, 2), np.array([0, -0.5, -2]), jnp.array([0, 0.1, 0.2])]


def build(kind, x, key):
    """A solver that holds the number and the key, if it can."""
    if kind in CHUNKED:
        return kind()
    if kind in RANDOMISED:
        return kind(1, key=key, scale=x)
    if kind is ps.ParaIEKS:
        return kind(1, calibration=ps.FixedScale(x), parallel=False, fallback=False)
    return kind(1, prior=ps.Matern(x))


def check_traced_once(kind, call):
    """`call(term, solver, grid, y0, rate)`. A program that is not traced again is not
    compiled again, so this need compile nothing."""
    traces, counts = [], []

    def field(t, y, rate):
        traces.append(None)
        return -rate * y

    term = diffrax.ODETerm(field)
    for x, key, grid in zip(NUMBERS, KEYS, GRIDS, strict=True):
        problem = (build(kind, x, key), grid, np.full(2, float(x)), np.array(float(x)))
        jax.make_jaxpr(lambda problem=problem: call(term, *problem).ys)()
        counts.append(len(traces))
    assert counts[0] > 0 and len(set(counts)) == 1, counts


def adaptively(via):
    def call(term, solver, grid, y0, rate):
        ts = np.array(grid, float)
        controller = pid(rate / 1e4, jump_ts=ts[1:])
        options = dict(saveat=diffrax.SaveAt(ts=ts), stepsize_controller=controller)
        return solve(term, solver, y0, ts[0], ts[-1], args=rate, via=via, **options)

    return call


@pytest.mark.parametrize("kind", KINDS)
def test_diffeqsolve(kind):
    check_traced_once(kind, adaptively(diffrax.diffeqsolve))


@pytest.mark.parametrize("kind", [ps.EK0, exhaustive(ps.ParaIEKS), ps.ProbAdamsMoulton])
def test_probsolve(kind):
    check_traced_once(kind, adaptively(ps.probsolve))


@pytest.mark.parametrize("kind", [exhaustive(ps.ParaIEKS), *CHUNKED])
def test_solve_on_grid(kind):
    check_traced_once(kind, ps.solve_on_grid)


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.quick
def test_what_is_done_with_a_posterior(compilations):
    saveat = diffrax.SaveAt(dense=True)
    sol = solve(
        decay, ps.EK0(1), 1.0, dt0=0.125, saveat=saveat, max_steps=8, via=ps.probsolve
    )

    def use(x, key):
        posterior = ps.smooth(sol, [0.1 * x, 1.0])
        posterior.sample(key)
        assert_close(posterior.mean, np.exp([-0.1 * x, -1]), atol=0.01)
        # Beside this much noise, the solver's uncertainty is nothing.
        found = posterior.log_likelihood(posterior.mean, noise_std=x)
        assert_close(found, -np.log(2 * np.pi * x**2), atol=1e-3)

    use(1.0, KEYS[0])
    count = len(compilations)
    use(2.5, KEYS[1])
    use(3, KEYS[3])
    assert len(compilations) == count > 0
