import functools as ft

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import problems

from ..helpers import RESULTS, assert_close, decay, exhaustive
from .plain import backward_euler, forward_euler, pendulum

GRID = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 13))
Y0, ARGS = np.array([1.0, -0.5]), np.array([4.0, 0.7])

REFERENCES = {
    "springs": [87.979183454, 0.87508810128, -959.21808628, -9.5296025202],
    "neurons": [
        *(-0.6195572214, 0.74875608513, 0.099999999473, 0.86331361948),
        *(0.099858122941, 0.4860133664, 0.099994217173, 0.63120277149),
    ],
    "chaboche": [-13.153585903, 9.9994217173, 0.0083116045053, -0.16407976329],
    "neural": [-0.56532546164, 0.43140271336],
}


def on_grid(field, solver, grid, y0, args=None, **options):
    return ps.solve_on_grid(diffrax.ODETerm(field), solver, grid, y0, args, **options)


@pytest.mark.sampled("neurons", "chaboche")
@pytest.mark.parametrize("name", REFERENCES)
def test_the_papers_problems(name):
    problem = getattr(problems, name)()
    grid = jnp.linspace(problem.t0, problem.t1, 201)
    solver = ps.ChunkedImplicitEuler()
    sol = ps.solve_on_grid(problem.term, solver, grid, problem.y0, problem.args)
    assert_close(sol.ys[-1], np.array(REFERENCES[name]), rtol=1e-8)
    assert sol.stats["num_iterations"] >= sol.stats["num_steps"] == 7


def values_and_gradients(solve):
    def loss(inputs):
        ys = solve(*inputs)
        return jnp.sum(jnp.sin(ys) * jnp.arange(13.0)[:, None]), ys

    return jax.jit(jax.grad(loss, has_aux=True))((GRID, Y0, ARGS))


@ft.cache
def stepwise(plain):
    return values_and_gradients(lambda *x: plain(pendulum, *x)[0])


def pendulum_jacobian(t, y, args):
    return jnp.array([[0, 1], [-args[0] * jnp.cos(y[0]), -args[1]]])


@pytest.mark.sampled(
    "ChunkedImplicitEuler(4)",
    "ChunkedImplicitEuler(5)",
    "ChunkedImplicitEuler(7)",
    "ChunkedImplicitEuler(6)",
    "ChunkedEuler(5)",
)
@pytest.mark.parametrize(
    "solver",
    [
        exhaustive(ps.ChunkedImplicitEuler(1)),
        ps.ChunkedImplicitEuler(4, jacobian=ps.ReverseJacobian()),
        pytest.param(ps.ChunkedImplicitEuler(5), marks=pytest.mark.quick),
        ps.ChunkedImplicitEuler(7, jacobian=ps.AnalyticJacobian(pendulum_jacobian)),
        ps.ChunkedImplicitEuler(100, linear_solver=ps.CyclicReduction(2)),
        ps.ChunkedImplicitEuler(6, linear_solver=lx.LU()),
        ps.ChunkedEuler(4),
        ps.ChunkedEuler(5, linear_solver=ps.CyclicReduction()),
    ],
    ids=lambda solver: f"{type(solver).__name__}({solver.chunk_size})",
)
def test_values_and_gradients_equal_the_stepwise_ones(solver):
    plain = forward_euler if type(solver) is ps.ChunkedEuler else backward_euler
    actual = values_and_gradients(lambda *x: on_grid(pendulum, solver, *x).ys)
    assert_close(actual, stepwise(plain), atol=1e-8)


def test_large_blocks_equal_the_stepwise_ones():
    # These reuse old Jacobians, and share inverses on the uniform grid.
    problem = problems.chaboche(num_units=8)
    grids = jnp.stack([jnp.linspace(0, 1, 101), jnp.linspace(0, 1, 101) ** 1.5])
    inputs = (problem.y0, problem.args)
    solver, field = ps.ChunkedImplicitEuler(), problem.term.vf
    actual = jax.vmap(lambda grid: on_grid(field, solver, grid, *inputs).ys)(grids)
    expected, reached = jax.vmap(lambda x: backward_euler(field, x, *inputs, 40))(grids)
    assert reached.all()
    assert_close(actual, expected, rtol=1e-7, atol=1e-12)


def test_blocks_whose_diagonal_is_no_pivot():
    grid, y0 = jnp.arange(5.0), jnp.array([1.0, -2.0, 0.5])

    def chunked(block):
        # The block of a unit step is the identity less the field's matrix.
        field = lambda t, y, args: y - block @ y  # noqa: E731
        return jnp.sum(on_grid(field, ps.ChunkedImplicitEuler(4), grid, y0).ys[-1])

    def exact(block):
        return jnp.sum(jnp.linalg.matrix_power(block, -4) @ y0)

    actual, expected = (jax.jit(jax.value_and_grad(x)) for x in (chunked, exact))
    for pivot in (0, 1e-13, 1e-2, 1):
        block = np.array([[pivot, 1, 2], [3, 1, -1], [1, 2, 5.0]])
        assert_close(actual(block), expected(block), rtol=1e-10)


@pytest.mark.parametrize("kind", [ps.ChunkedImplicitEuler, ps.ChunkedEuler])
def test_second_derivatives(kind):
    plain = forward_euler if kind is ps.ChunkedEuler else backward_euler

    def hessian(solve):
        loss = lambda x: jnp.sum(solve(GRID * x[0], Y0 * x[1], ARGS * x[2]) ** 2)  # noqa: E731
        return jax.jit(jax.hessian(loss))(jnp.ones(3))

    actual = hessian(lambda *x: on_grid(pendulum, kind(5), *x).ys)
    assert_close(actual, hessian(lambda *x: plain(pendulum, *x)[0]), rtol=1e-8)


@pytest.mark.quick
def test_second_derivatives_inside_a_loop_of_the_user():
    def end(x):
        solver, grid = ps.Radau(), jnp.linspace(0, 1, 11)
        return on_grid(lambda t, y, k: -k * y, solver, grid, x[0], x[1]).ys[-1]

    def looped(x):
        return jax.lax.map(lambda weight: weight * end(x), jnp.ones(1))[0]

    expected = np.array([[0, -1], [-1, 1]]) / np.e
    assert_close(jax.jit(jax.hessian(looped))(jnp.ones(2)), expected, atol=1e-7)


def test_each_member_has_its_own_grid_and_direction():
    grids = jnp.stack([GRID, GRID[::-1], 1900 + GRID / 2])

    def batch(solve):
        def loss(grid, args):
            return jnp.sum(solve(grid, Y0, args) ** 2)

        return jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))(
            grids, ARGS
        )

    actual = batch(lambda *x: on_grid(pendulum, ps.ChunkedImplicitEuler(5), *x).ys)
    expected = batch(lambda *x: backward_euler(pendulum, *x)[0])
    assert_close(actual, expected, rtol=1e-7, atol=1e-9)


def robertson(t, y, args):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([-slow, slow - fast, fast])


def van_der_pol(t, y, mu):
    return jnp.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def fractional(t, y, args):
    return -(y**1.5)


@pytest.mark.sampled("robertson", "fractional")
@pytest.mark.parametrize(
    "field, y0, log_steps",
    [
        (robertson, [1.0, 0, 0], (-4, 4)),
        (van_der_pol, [2.0, 0], (-2, 0.3)),
        (fractional, [10.0], (-2, 2)),
    ],
)
def test_random_coarse_grids_give_the_stepwise_root(field, y0, log_steps):
    rng, y0 = np.random.default_rng(1), jnp.array(y0)
    typical = 10 ** rng.uniform(*log_steps, (1000, 1))
    grids = np.cumsum(typical * 10 ** rng.uniform(-1, 0, (1000, 25)), axis=1)
    mus = 10 ** rng.uniform(0, 1.5, 1000)
    solver = ps.ChunkedImplicitEuler(16)

    def chunked(grid, mu):
        return on_grid(field, solver, grid, y0, mu, throw=False)

    def plain(grid, mu):
        return backward_euler(field, grid, y0, mu, iterations=40)

    sol = jax.vmap(chunked)(grids, mus)
    expected, reached = jax.vmap(plain)(grids, mus)
    # Where Newton wanders chaotically before it lands, no root is the stepwise one.
    nudged, _ = jax.vmap(plain)(grids * (1 + 1e-7), mus)
    steady = np.isclose(nudged, expected, rtol=1e-4, atol=0).all(axis=2)
    comparable = np.cumprod(reached & steady, axis=1).astype(bool)
    assert comparable.mean() > 0.9
    assert_close(sol.ys[comparable], expected[comparable], rtol=1e-5, atol=1e-14)
    assert (sol.result == RESULTS.successful)[comparable[:, -1]].all()
    # The grids are hard: whole chunks alone would not do.
    assert field is fractional or (sol.stats["num_fallbacks"] > 0).any()


def test_without_a_root_the_earlier_values_and_their_gradient_are_kept():
    def blow_up(t, y, args):
        return args * y**2

    grid, y0 = jnp.linspace(0, 2, 21), jnp.ones(1)
    solver = ps.ChunkedImplicitEuler(4)

    def early(args):
        sol = on_grid(blow_up, solver, grid, y0, args, throw=False)
        return sol.ys[5, 0], sol

    gradient, sol = jax.jit(jax.grad(early, has_aux=True))(1.0)
    expected, reached = backward_euler(blow_up, grid, y0, 1.0)
    assert reached.sum() == 6
    assert sol.result == RESULTS.nonlinear_divergence
    assert_close(sol.ys, jnp.where(reached[:, None], expected, jnp.inf), rtol=1e-9)
    assert_close(sol.ts, jnp.where(reached, grid, jnp.inf))
    plain = jax.grad(lambda x: backward_euler(blow_up, grid[:6], y0, x)[0][5, 0])
    assert_close(gradient, plain(1.0), rtol=1e-8)
    with pytest.raises(Exception, match="diverged"):
        on_grid(blow_up, solver, grid, y0, 1.0)


@pytest.mark.parametrize(
    "kind, last", [(ps.ChunkedImplicitEuler, 5), (ps.ChunkedEuler, 6)]
)
def test_a_field_that_turns_nan(kind, last):
    def field(t, y, a):
        return -a * y * jnp.where(t > 0.55, jnp.nan, 1)

    def kept(a):
        sol = on_grid(field, kind(4), jnp.linspace(0, 1, 11), 1.0, a, throw=False)
        return sol.ys[last], sol

    slope, sol = jax.grad(kept, has_aux=True)(1.0)
    base = 0.9 if kind is ps.ChunkedEuler else 1.1
    assert_close(slope, -0.1 * last * sol.ys[last] / base, rtol=1e-10)
    assert sol.result == RESULTS.nonfinite
    assert (
        np.isfinite(sol.ys[: last + 1]).all() and np.isposinf(sol.ys[last + 1 :]).all()
    )


def test_float32_pytrees_and_dense_output(float32):
    y0 = {"a": 1, "b": (jnp.ones(2), 1e6 * jnp.ones((2, 3)))}
    sol = on_grid(decay, ps.ChunkedImplicitEuler(), np.linspace(0, 1, 5001), y0)
    assert {x.dtype for x in jax.tree.leaves(sol.ys)} == {np.dtype("float32")}
    for t, actual in [
        (1, jax.tree.map(lambda x: x[-1], sol.ys)),
        (0.5, sol.evaluate(0.5)),
    ]:
        expected = jax.tree.map(lambda x, t=t: x * 1.0002 ** (-5000 * t), y0)
        assert_close(actual, expected, rtol=2e-5)


def test_a_last_step_of_one_float():
    grid = np.array([0, 0.5, 1, np.nextafter(1, 2)])
    sol = on_grid(decay, ps.ChunkedImplicitEuler(2), grid, 1.0)
    assert_close(sol.ys, np.array([1, 1 / 1.5, 1 / 2.25, 1 / 2.25]), rtol=1e-14)


def test_the_backward_pass_holds_one_chunks_jacobians():
    size, solver = 30, ps.ChunkedImplicitEuler(8)

    def scratch(num_steps):
        def loss(matrix):
            grid = jnp.linspace(0, 1, num_steps + 1)
            field = lambda t, y, args: jnp.tanh(matrix @ y)  # noqa: E731
            return jnp.sum(on_grid(field, solver, grid, jnp.ones(size)).ys)

        compiled = jax.jit(jax.grad(loss)).lower(jnp.eye(size)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    floats_per_step = (scratch(4000) - scratch(2000)) / 2000 / 8
    assert floats_per_step < 10 * size < size**2


@pytest.mark.parametrize(
    "grid", [[0, 2, 1.0], [0, 1, 1, 2.0], [0, np.nan, 1], [0, 1, np.inf]]
)
def test_a_grid_that_is_not_monotonic(grid):
    with pytest.raises(ValueError, match="`grid` must be finite, and strictly"):
        on_grid(decay, ps.ChunkedEuler(), grid, 1.0)


def test_a_traced_grid_that_is_not_monotonic():
    solve = eqx.filter_jit(
        lambda grid: on_grid(decay, ps.ChunkedEuler(2), grid, 1.0).ys
    )
    with pytest.raises(Exception, match="`grid` must be finite, and strictly"):
        solve(jnp.array([0, 2, 1, 3, 4.0]))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: ps.ChunkedEuler(0), "`chunk_size` must be at least 1"),
        (lambda: ps.ChunkedEuler(2.0), "`chunk_size` must be a Python integer"),
        (lambda: ps.ChunkedEuler(grid=[[0, 1]]), "jax.vmap"),
        (lambda: ps.ChunkedEuler(linear_solver=ps.Thomas), r"pass `Thomas\(\)`"),
        (lambda: ps.ChunkedEuler().step_to(), "needs a solver with a `grid`"),
        (lambda: ps.ChunkedImplicitEuler(rtol=-1), "`rtol`"),
        (lambda: ps.ChunkedImplicitEuler(jacobian=ps.AnalyticDiagonal(decay)), "full"),
        (lambda: on_grid(decay, ps.EK1(), GRID, 1.0), "StepTo"),
        (lambda: on_grid(decay, ps.ChunkedEuler(grid=GRID), GRID, 1.0), "already has"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def quadratic_decay(solver, weight=1.0):
    """The sum of y at the end, times `weight`, and its derivative by the rate."""

    def end(a):
        term = diffrax.ODETerm(lambda t, y, a: -a * y**2)
        grid = np.linspace(0, 1, 65)
        return weight * ps.solve_on_grid(term, solver, grid, np.ones(2), a).ys[-1].sum()

    return jax.jit(end), jax.jit(jax.grad(end))


@pytest.mark.sampled("ChunkedImplicitEuler")
@pytest.mark.parametrize(
    "kind, linear_solver",
    [
        (ps.ChunkedImplicitEuler, lx.GMRES(1e-8, 1e-8, max_steps=2)),
        (ps.ChunkedEuler, lx.BiCGStab(1e-8, 1e-8, max_steps=2)),
    ],
)
def test_a_linear_solver_that_fails_gives_the_right_value_and_no_gradient(
    kind, linear_solver
):
    end, gradient = quadratic_decay(kind(64, linear_solver=linear_solver))
    assert_close(end(1.0), quadratic_decay(kind(64))[0](1.0), rtol=1e-6)
    with pytest.raises(Exception, match="`linear_solver` failed"):
        gradient(1.0).block_until_ready()


def test_an_iterative_solver_resolves_a_gradient_below_its_atol():
    solver = ps.ChunkedImplicitEuler(8, linear_solver=lx.GMRES(1e-8, 1e-8))
    found = quadratic_decay(solver, 1e-12)[1](1.0)
    assert_close(found, -0.4961e-12, rtol=1e-3)
