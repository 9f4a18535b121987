"""With `throw=False` nothing calls back into Python, so `jax.export` takes a solve."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from .helpers import RESULTS, assert_close, decay, exhaustive, pid, solve

KEY = jax.random.key(0)
GRID = np.linspace(0, 1, 65)
WINDOWS = dict(num_derivatives=2, window_size=8, parallel=False)
MATCHED, FIXED = ps.ErrorMatchedScale(), ps.FixedScale(2.0)


def by(via, **options):
    return lambda solver, y0: solve(decay, solver, y0, via=via, throw=False, **options)


def on_grid(solver, y0):
    return ps.solve_on_grid(diffrax.ODETerm(decay), solver, GRID, y0, throw=False)


plain, smoothed = (by(x, dt0=1 / 64) for x in (diffrax.diffeqsolve, ps.probsolve))
both_ends = by(
    ps.probsolve, saveat=diffrax.SaveAt(t0=True, t1=True), stepsize_controller=pid(1e-4)
)


@pytest.mark.parametrize(
    "run, solver",
    [
        (both_ends, ps.EK1(2)),
        (smoothed, diffrax.Tsit5()),
        (smoothed, ps.ProbAdamsBashforth(2, key=KEY, scale=0.01)),
        (on_grid, ps.ChunkedImplicitEuler(16)),
        exhaustive(both_ends, diffrax.Kvaerno3()),
        exhaustive(smoothed, ps.EK0(2, calibration=MATCHED)),
        exhaustive(smoothed, ps.ParaIEKS(**WINDOWS)),
        exhaustive(plain, ps.DiagonalEK1()),
        exhaustive(plain, ps.ChunkedImplicitEuler()),
        exhaustive(plain, ps.Radau()),
        exhaustive(smoothed, ps.BlockEK1()),
        exhaustive(plain, ps.ProbAdamsMoulton(3, key=KEY, scale=0.01)),
        exhaustive(plain, ps.Perturbed(diffrax.Heun(), key=KEY, scale=0.01)),
        exhaustive(on_grid, ps.ChunkedEuler(16)),
        exhaustive(on_grid, ps.ParaIEKS(**WINDOWS, calibration=FIXED)),
        exhaustive(on_grid, ps.ParaIEKS(**WINDOWS, calibration=MATCHED)),
    ],
)
def test_a_batch_of_symbolic_size_is_exported(run, solver):
    @jax.jit
    @jax.vmap
    def end(y0):
        sol = run(solver, y0)
        std = sol.posterior.std if hasattr(sol, "posterior") else 0
        return sol.ys[-1], diffrax.is_okay(sol.result) & jnp.all(jnp.isfinite(std))

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    y0 = np.arange(1.0, 7).reshape(3, 2)
    y1, okay = jax.export.export(end)(batch).call(y0)
    assert np.all(okay)
    assert_close(y1, y0 / np.e, rtol=0.01)


@pytest.mark.parametrize(
    "via, build",
    [
        (diffrax.diffeqsolve, lambda x: ps.ProbAdamsBashforth(1, key=KEY, scale=x)),
        (ps.probsolve, lambda x: ps.EK0(1, calibration=ps.FixedScale(x))),
        exhaustive(ps.probsolve, lambda x: ps.ProbAdamsBashforth(1, key=KEY, scale=x)),
    ],
)
def test_a_bad_traced_scale_raises_or_fails(via, build):
    @eqx.filter_jit
    def run(scale, throw):
        return solve(decay, build(scale), 1.0, dt0=0.5, via=via, throw=throw).result

    assert run(jnp.array(1.0), False) == RESULTS.successful
    assert run(jnp.array(-1.0), False) == RESULTS.nonfinite
    with pytest.raises(Exception, match="`scale` must be"):
        run(jnp.array(-1.0), True)
