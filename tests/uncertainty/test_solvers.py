"""`probsolve` with each kind of deterministic solver."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg

import probsolvers as ps
from testbed.span import equations

from ..helpers import RESULTS, assert_close, exhaustive, pid
from .common import Y0, assert_estimated, spiral, spiral_solution

TS = np.linspace(0, 3, 14)
SAVEAT = diffrax.SaveAt(ts=TS)
SPIRAL = diffrax.ODETerm(spiral)


class LinearlyImplicitEuler(diffrax.AbstractSolver):
    """A user's solver for stiff problems, which no base class says."""

    term_structure = diffrax.ODETerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def init(self, terms, t0, t1, y0, args):
        return None

    def func(self, terms, t0, y0, args):
        return terms.vf(t0, y0, args)

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        def rise(y):
            return terms.vf_prod(t1, y, args, terms.contr(t0, t1))

        y1 = y0 + jnp.linalg.solve(jnp.eye(len(y0)) - jax.jacfwd(rise)(y0), rise(y0))
        return y1, None, dict(y0=y0, y1=y1), None, RESULTS.successful


def relaxation(t, y, args):
    """From `Y0`, its solution is the spiral's. Every explicit method stalls on it."""
    target = jnp.exp(-0.2 * t) * jnp.stack([jnp.cos(2 * t), -jnp.sin(2 * t)])
    return spiral(t, y, None) - 1e6 * (y - target) * jnp.array([1.0, 0])


STIFF = diffrax.ODETerm(relaxation)
SPLIT = diffrax.MultiTerm(
    SPIRAL, diffrax.ODETerm(lambda *x: relaxation(*x) - spiral(*x))
)


@pytest.mark.parametrize(
    "terms, solver, dt0",
    [
        pytest.param(SPIRAL, diffrax.Tsit5(), None, marks=pytest.mark.quick),
        # Its error is a billionth of the first reference's.
        (SPIRAL, diffrax.Dopri8(), 0.1),
        (SPIRAL, diffrax.HalfSolver(diffrax.Euler()), None),
        (SPLIT, diffrax.KenCarp4(), None),
        (STIFF, LinearlyImplicitEuler(), 0.1),
        (SPIRAL, ps.ChunkedEuler(8), 0.25),
        exhaustive(STIFF, diffrax.Kvaerno5(), None),
        exhaustive(SPIRAL, diffrax.LeapfrogMidpoint(), 0.05),
        exhaustive(STIFF, ps.ChunkedImplicitEuler(8), None),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_solve_is_kept_and_its_error_is_found(terms, solver, dt0):
    options = {} if dt0 else dict(stepsize_controller=pid(1e-4))
    plain, sol = (
        via(terms, solver, 0.0, 3.0, dt0, Y0, saveat=SAVEAT, **options)
        for via in (diffrax.diffeqsolve, ps.probsolve)
    )
    assert_close((sol.ts, sol.ys), (plain.ts, plain.ys), atol=1e-13)
    assert_close((sol.posterior.mean, sol.stats), (sol.ys, plain.stats))
    assert sol.result == RESULTS.successful and sol.solver_state is None
    assert_estimated(sol.posterior, spiral_solution(TS))
    assert np.all(sol.posterior.std[0] == 0)


def test_a_symplectic_solver_with_a_pair_of_terms():
    terms = (
        diffrax.ODETerm(lambda t, v, args: v),
        diffrax.ODETerm(lambda t, x, args: -x),
    )
    solver = diffrax.SemiImplicitEuler()
    sol = ps.probsolve(terms, solver, 0.0, 3.0, 0.1, (0.0, 1.0), saveat=SAVEAT)
    assert_estimated(sol.posterior, (np.sin(TS), np.cos(TS)))


@pytest.mark.quick
def test_a_dae_on_a_grid_with_a_jump_at_a_point():
    def field(t, y, args):
        return jnp.stack([-y[1], y[1] - jnp.where(t > 1, 3.0, 1.0) * y[0]])

    grid = np.linspace(0, 2, 21)
    solver, ts = ps.ChunkedImplicitEuler(4, grid=grid), np.array([0.33, 0.9, 1.2, 2])
    sol = ps.probsolve(
        ps.MassMatrixTerm(field, np.array([1.0, 0])),
        *(solver, 0.0, 2.0, None, jnp.ones(2)),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=solver.step_to(),
    )
    x = np.exp(-ts - 2 * np.maximum(ts - 1, 0))
    assert_estimated(sol.posterior, [x, np.where(ts > 1, 3, 1) * x], within=1e-3)


def _largest_array(jaxpr):
    return max(getattr(y.aval, "size", 0) for x in equations(jaxpr) for y in x.outvars)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_heat_equation_gets_a_dense_jacobian_only_from_a_dense_solver(matrix_free):
    size = 70
    matrix = 100 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    y0, ts = np.sin(np.linspace(0.1, 9, size)), np.array([0.1, 0.5, 1])

    def heat(t, y, args):
        return 100 * jnp.diff(jnp.pad(y, 1), 2)

    linear_solver = lx.GMRES(1e-8, 1e-10) if matrix_free else lx.LU()
    finder = optx.Newton(1e-6, 1e-8, optx.rms_norm, linear_solver=linear_solver)

    def run(y0):
        return ps.probsolve(
            *(diffrax.ODETerm(heat), diffrax.Kvaerno3(root_finder=finder)),
            *(0.0, 1.0, None, y0),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=pid(1e-3),
        ).posterior

    y0 = jnp.asarray(y0)
    exact = np.array([scipy.linalg.expm(t * matrix) @ y0 for t in ts])
    assert_estimated(run(y0), exact)
    assert (_largest_array(jax.make_jaxpr(run)(y0)) < size**2) == matrix_free


def test_what_has_no_reference_is_refused():
    path = diffrax.VirtualBrownianTree(0, 1, 1e-3, (), jax.random.key(0))
    noise = diffrax.ControlTerm(lambda t, y, args: y, path)
    with pytest.raises(ValueError, match="Brownian.*too rough.*diffeqsolve"):
        ps.probsolve(diffrax.MultiTerm(SPIRAL, noise), diffrax.Euler(), 0, 1, 0.1, Y0)
    control = diffrax.LinearInterpolation(jnp.array([0.0, 1]), jnp.array([0.0, 2]))
    controlled = diffrax.ControlTerm(lambda t, y, args: y, control)
    with pytest.raises(ValueError, match=r"to_ode\(\)"):
        ps.probsolve(controlled, diffrax.Tsit5(), 0, 1, 0.1, Y0)
    with pytest.raises(ValueError, match="`num_samples`.*`Tsit5` has none"):
        ps.probsolve(SPIRAL, diffrax.Tsit5(), 0, 1, 0.1, Y0, num_samples=4)
