import os
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import problems
from testbed.span import equations, span

from ..helpers import assert_close, decay, probsolve, solve_problem
from ..oracles import scipy_solution


@pytest.mark.quick
@pytest.mark.timeout(240)
def test_a_window_of_4096_points():
    problem = problems.rigid_body()
    solver = ps.ParaIEKS(2, window_size=4096, fallback=False)
    sol = solve_problem(problem, solver, dt0=20.0)
    assert_close(sol.ys[0], scipy_solution(problem), atol=1e-6)


@pytest.mark.quick
def test_large_states_call_no_lapack_side_by_side():
    # Batched calls can deadlock on JAX 0.10. Only the sequential fall-back has any.
    def posterior(y0):
        solver = ps.ParaIEKS(1, window_size=32, fallback=False)
        return probsolve(decay, solver, y0, dt0=1.0, ts=[0.5, 1.0]).posterior.std

    batch_sizes = {
        int(np.prod(x.invars[0].aval.shape[:-2]))
        for x in equations(jax.make_jaxpr(posterior)(jnp.ones(30)))
        if x.primitive.name in ("qr", "triangular_solve")
    }
    assert batch_sizes == {1}


def test_the_span_of_a_window_is_logarithmic():
    term, y0 = diffrax.ODETerm(decay), jnp.ones(2)

    def measure(size):
        solver = ps.ParaIEKS(1, window_size=size, fallback=False)
        state = jax.eval_shape(lambda: solver.init(term, 0.0, 1.0, y0, None))
        step = lambda state: solver.step(term, 0.0, 1.0, y0, None, state, False)  # noqa: E731
        return span(jax.make_jaxpr(step)(state))

    small, medium, large = map(measure, (64, 1024, 16384))
    assert 0 < medium - small == large - medium < small


SHARDED = """
import diffrax, jax, jax.numpy as jnp, numpy as np, probsolvers as ps
jax.config.update("jax_enable_x64", True)
term, grid = diffrax.ODETerm(lambda t, y, a: a * y * (1 - y)), jnp.linspace(0, 4, 257)

def compiled(**options):
    options["calibration"] = ps.MLEScale()
    solver = ps.ParaIEKS(2, window_size=128, fallback=False, **options)
    def run(a):
        sol = ps.solve_on_grid(term, solver, grid, 0.1, a)
        return sol.ys, sol.posterior.std
    return jax.jit(run).lower(1.0).compile()

expected = compiled(parallel=False)(1.0)
for parallel in (True, False):
    sharded = compiled(parallel=parallel, mesh=jax.make_mesh((2, 2), ("a", "b")))
    np.testing.assert_allclose(sharded(1.0), expected, rtol=1e-8)
    # Each device filters its own quarter of the window.
    assert ("f64[8,4,1,3,2]" if parallel else "f64[32,1,1,3,2]") in sharded.as_text()
"""


def test_a_window_is_sharded_over_virtual_devices():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
