"""The rank of a mass matrix, and the solve for a DAE's algebraic variables."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import probsolvers as ps
from probsolvers._implicit.mass import Mass
from probsolvers._implicit.newton import Tolerance, newton

from .helpers import RESULTS, assert_close, decay, exhaustive, pid, probsolve, solve

both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
solvers = pytest.mark.parametrize(
    "solver",
    [ps.Radau(), ps.EK1(1), ps.ChunkedImplicitEuler()],
    ids=["Radau", "EK1", "chunked"],
)


def masses(size, rng):
    """Pairs of a matrix and its rank."""
    half, differences = size // 2, np.diff(np.eye(size), axis=0)
    elements = 4 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    capacitors = differences.T * 10 ** rng.uniform(-3, 0, size - 1) @ differences
    yield rng.normal(size=(size, size)), size
    yield rng.normal(size=(size, half)) @ rng.normal(size=(half, size)), half
    yield elements, size
    yield elements * (np.arange(size) > 0)[:, None], size - 1
    yield capacitors, size - 1
    yield capacitors + np.diag(np.eye(size)[0]), size
    yield np.diag(np.arange(size) % 2.0), half


@both_dtypes
@pytest.mark.parametrize("size", [2, 100])
def test_the_null_space_is_the_same_in_any_units(size, dtype):
    rng, project = np.random.default_rng(0), jax.jit(lambda x: Mass.of(x).algebraic)
    graded = np.logspace(-12, 12, size)
    units = [(1 / graded, graded), 10 ** rng.uniform(-12, 12, (2, size))]
    for matrix, rank in masses(size, rng):
        for rows, columns in units:
            found = project((rows[:, None] * matrix * columns).astype(dtype))
            found = columns[:, None] * np.asarray(found, float) / columns
            assert np.linalg.matrix_rank(found) == np.trace(found) == size - rank
            scale = np.abs(matrix).max() * np.abs(found).max(axis=0)
            # Gauss–Jordan's residual grows with the spread of the capacitors.
            assert np.all(np.abs(matrix @ found) <= 1e4 * np.finfo(dtype).eps * scale)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("solver", [ps.Radau(), exhaustive(ps.EK1())])
@pytest.mark.parametrize("via", [diffrax.diffeqsolve, exhaustive(ps.probsolve)])
def test_a_small_column_is_no_null_space(via, solver):
    mass = jnp.array([[1, 1e-6], [1, 0]])
    term = ps.MassMatrixTerm(lambda t, y, _: -mass @ (jnp.array([1.0, 2]) * y), mass)
    y0 = jnp.array([1, 1e6])
    sol = solve(term, solver, y0, via=via, stepsize_controller=pid(1e-4, 1e-6))
    assert_close(sol.ys[0], np.exp([-1, -2]) * y0, rtol=1e-4)


def mixed(t, y, units):
    """x' = −x, v' = w − 2 v and 0 = exp(w) − exp(x), with no zero in the mass."""
    equations, components, time = units
    x, v, w = UNMIX @ (y / components)
    rates = jnp.stack([-x, w - 2 * v, jnp.exp(w) - jnp.exp(x)])
    return equations * (MIX @ rates) / time


MIX = np.array([[1, 2, 0.5], [-5, 4, 1], [0.3, 1, 2]])
UNMIX = np.array([[1, 0.5, 0.2], [-0.3, 2, 0.1], [0.6, 0.4, 1]])


@solvers
@pytest.mark.sampled("Radau")
def test_a_solve_is_the_same_in_any_units(solver):
    def end(equations, components, time):
        mass = equations[:, None] * (MIX[:, :2] @ UNMIX[:2]) / components
        y0, time = components * np.linalg.solve(UNMIX, [1, 2, 0]), np.array(time)
        options = dict(dt0=np.array(time / 400), args=(equations, components, time))
        sol = solve(ps.MassMatrixTerm(mixed, mass), solver, y0, 0.0, time, **options)
        return UNMIX @ (sol.ys[0] / components)

    ones, wild = np.ones(3), np.array([1e12, 1e-12, 1])
    plain = end(ones, ones, 1.0)
    assert_close(plain, np.exp(-1) + np.array([0, np.exp(-2), 0]), rtol=1e-3)
    # A filter has one scale for all its components.
    components = 1e-12 * ones if isinstance(solver, ps.EK1) else wild[::-1]
    for time in (1e-12, 1e12):
        assert_close(end(wild, components, time), plain, rtol=1e-7)


def laws(y, p):
    """Each of these equations has its own unknown."""
    return jnp.stack(
        [
            0.02 * jnp.sinh((4 - y[0]) / 0.0514) - p[0],
            1e-9 * jnp.expm1(y[1] / 0.026) - p[1],
            y[2] + 5 * jnp.tanh(y[2] - 3) - 3,
            # Its root can lie below the rounding of 1.
            jnp.exp(y[3]) - 1 - p[2],
        ]
    )


@jax.jit
def solve_laws(guess, p, rows, columns, error):
    def field(y):
        return rows * laws(y / columns, p)

    found = Mass.of(jnp.zeros((4, 4), p.dtype)).make_consistent(
        lambda y: (field(y), error[:, None] * jax.jacfwd(field)(y)), columns * guess
    )
    return found.y / columns, found.found


def roots_of_laws(p):
    cell, diode = 4 - 0.0514 * np.arcsinh(p[0] / 0.02), 0.026 * np.log1p(p[1] / 1e-9)
    return np.array([cell, diode, 3, np.log1p(p[2])])


@pytest.mark.quick
@both_dtypes
def test_exponential_laws_are_solved_from_afar_in_any_units(dtype):
    ones, eps = np.ones(4), np.finfo(dtype).eps
    wild = 10.0 ** (np.array([1, -1, 1, -1]) * (6 if dtype == np.float32 else 12))
    for p in [(3, 1e-3, 1), (100, 1, 1e-20)]:
        for guess in [(4, 0, 0, 0), (3, 1, 10, 1)]:
            for units in [(ones, ones), (wild, ones), (wild, wild), (ones, 1 / wild)]:
                inputs = (np.array(x, dtype) for x in (guess, p, *units, ones))
                y, found = solve_laws(*inputs)
                assert found
                assert_close(y, roots_of_laws(p), rtol=100 * eps, atol=100 * eps)


@both_dtypes
def test_a_wrong_jacobian_gives_no_wrong_algebraic_variables(dtype):
    p, ones = (3, 1e-3, 1), np.ones(4)
    root = roots_of_laws(p)

    def run(guess, error):
        return solve_laws(*(np.array(x, dtype) for x in (guess, p, ones, ones, error)))

    assert not run(1.001 * root, 1e12 * ones)[1]
    assert not run(1.001 * root, [1, 1e12, 1, 1])[1]
    for guess, error in [(root, 1e12), (1.001 * root, 3), (1.001 * root, 0.1)]:
        y, found = run(guess, error * ones)
        assert found
        assert_close(y, root, rtol=1e-4 if dtype == np.float32 else 1e-6)


@pytest.mark.quick
@both_dtypes
def test_newton_takes_no_small_correction_for_a_root(dtype):
    @jax.jit
    def step(dt, error):
        """Backward Euler for y' = −y."""

        def linearise(y):
            return y - 1 + dt * y, jnp.diag(1 + dt * error)

        return newton(linearise, jnp.ones(2, dtype), Tolerance.of(None, None, dtype))

    # The second step is below the tolerance.
    for dt in np.array([0.1, 2e-5], dtype):
        right = step(dt, np.ones(2, dtype))
        assert right.converged and right.num_iterations <= 2
        assert_close(right.value, np.full(2, 1 / (1 + dt)), rtol=1e-6)
        for error in np.array([[1e12, 1e12], [1, 1e12]], dtype):
            assert not step(dt, error).converged


def test_an_adams_solver_is_right_with_a_jacobian_that_is_far_too_large():
    jacobian = ps.AnalyticJacobian(lambda t, y, args: -1e12)
    solver = ps.ProbAdamsMoulton(1, key=jax.random.key(0), scale=0, jacobian=jacobian)
    end = jax.value_and_grad(lambda y0: solve(decay, solver, y0, dt0=0.1).ys[0])
    assert_close(jax.jit(end)(1.0), (1.1**-10, 1.1**-10), rtol=1e-9)


def cell(t, y, currents):
    """A charge and a voltage. The current changes at t = 1."""
    current = jnp.where(t > 1, currents[1], currents[0])
    reaction = 0.02 * jnp.sinh((3 + y[0] - y[1]) / 0.0514)
    return jnp.stack([-current / 10, reaction - current])


def voltage(charge, current):
    return 3 + charge - 0.0514 * np.arcsinh(current / 0.02)


CELL = ps.MassMatrixTerm(cell, [1, 0])
CUT_OFF = diffrax.Event(lambda t, y, args, **_: y[1] - 3.2, optx.Newton(1e-9, 1e-9))


@pytest.mark.parametrize("solver", [ps.Radau(), exhaustive(ps.EK1())])
def test_probsolve_shows_nothing_of_the_guess(solver):
    def run(guess, later, t1):
        return probsolve(
            CELL,
            solver,
            jnp.array([1.0, guess]),
            t1=jnp.array(t1),
            args=jnp.array([1.0, later]),
            stepsize_controller=pid(1e-6, jump_ts=jnp.array([1.0])),
            saveat=diffrax.SaveAt(t0=True, t1=True),
            event=CUT_OFF,
        )

    start = np.array([1, voltage(1, 1)])
    for guess, later in [(3, 1), (4, 3), (4, 50)]:
        sol = run(guess, later, 9.0)
        end = 1 + 10 * (voltage(0.9, later) - 3.2) / later
        assert_close(sol.ts, np.array([0, end]), atol=1e-6)
        assert_close(sol.ys[0], start, rtol=1e-12)
        assert np.all(sol.posterior.std < 1e-6)
    empty = run(3, 1, 0.0)
    assert_close(empty.ys, np.stack([start, start]), rtol=1e-12)
    assert np.all(empty.posterior.std < 1e-12)


@pytest.mark.quick
def test_the_consistent_start_has_two_derivatives():
    def start(x):
        charge, current, guess = x

        def field(y):
            return cell(0.0, y, (current, current))

        def tangent(y):
            return field(y), jax.jacfwd(field)(y)

        mass = Mass.of(jnp.diag(jnp.array([1.0, 0])))
        return mass.make_consistent(tangent, jnp.stack([charge, guess])).y[1]

    def exact(x):
        return 3 + x[0] - 0.0514 * jnp.arcsinh(x[1] / 0.02)

    def both(fn):
        return jax.jit(lambda x: (jax.grad(fn)(x), jax.hessian(fn)(x)))

    x = jnp.array([1, 0.5, 4])
    assert_close(both(start)(x), both(exact)(x), atol=1e-10)


@pytest.mark.parametrize(
    "solver", [ps.Radau(), exhaustive(ps.ChunkedImplicitEuler()), exhaustive(ps.EK1(1))]
)
def test_diffeqsolve_fails_where_the_guess_would_decide(solver):
    def run(guess, t1=9.0, throw=True):
        y0, t1, args = jnp.array([1.0, guess]), jnp.array(t1), jnp.ones(2)
        options = dict(dt0=0.1, args=args, event=CUT_OFF, throw=throw)
        return solve(CELL, solver, y0, t1=t1, **options)

    assert_close(run(4).ts[0], 5.632891, atol=1e-6)
    with pytest.raises(eqx.EquinoxRuntimeError, match="evaluates `event` there"):
        run(3)
    with pytest.raises(eqx.EquinoxRuntimeError, match="with `t0 == t1`"):
        run(4, t1=0.0)
    assert_close(run(voltage(1, 1), t1=0.0).ys[0, 1], voltage(1, 1))
    assert run(3, throw=False).result == RESULTS.nonfinite


def pendulum(t, y, args):
    """In Cartesian coordinates, with its constraint of index 3 or of index 2."""
    (x, z, u, w, tension), (is_velocity, mix) = y, args
    constraint = jnp.where(is_velocity, x * u + z * w, x**2 + z**2 - 1)
    return mix @ jnp.stack([u, w, -tension * x, -tension * z - 9.81, constraint])


@pytest.mark.parametrize(
    "via, solver",
    [
        exhaustive(diffrax.diffeqsolve, ps.ChunkedImplicitEuler()),
        (diffrax.diffeqsolve, ps.Radau()),
        exhaustive(diffrax.diffeqsolve, ps.EK1(1)),
        (ps.probsolve, ps.Radau()),
        exhaustive(ps.solve_on_grid, ps.Radau()),
    ],
)
def test_a_higher_index_is_named(via, solver):
    y0 = jnp.array([0.6, -0.8, 0, 0, 7.848])
    # Mixed equations leave rounding where the singular matrix has its zero.
    for mix in (np.eye(5), np.random.default_rng(0).normal(size=(5, 5))):
        for is_velocity in np.array([False, True]):
            term = ps.MassMatrixTerm(pendulum, mix * np.array([[1, 1, 1, 1, 0]]))
            times = [np.array([0, 0.1])] if via is ps.solve_on_grid else [0, 0.1, 0.1]
            with pytest.raises(eqx.EquinoxRuntimeError, match="index of 2 or more"):
                via(term, solver, *times, y0, (is_velocity, mix))
