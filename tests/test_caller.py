"""A solve takes the same steps, whoever traces it and wherever its state came from."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import probsolvers as ps
from probsolvers._adapter.caller import Call

from .helpers import assert_close, decay, pid, solve

KEY = jax.random.key(0)
pytestmark = pytest.mark.quick


def robertson(t, y, k):
    slow, fast = k * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([-slow, slow - fast, fast])


class Jitted(diffrax.AbstractWrappedSolver, diffrax.AbstractAdaptiveSolver):
    """A user's wrapper, whose `step` is traced once for equal arguments."""

    solver: diffrax.AbstractSolver
    term_structure = diffrax.ODETerm
    interpolation_cls = property(lambda self: self.solver.interpolation_cls)

    def error_order(self, terms):
        return self.solver.error_order(terms)

    def func(self, *inputs):
        return self.solver.func(*inputs)

    def init(self, *inputs):
        return self.solver.init(*inputs)

    @eqx.filter_jit
    def step(self, *inputs):
        return self.solver.step(*inputs)


def test_diffrax_has_the_local_variables_that_we_read():
    calls = []

    class Spy(diffrax.Euler):
        def init(self, *inputs):
            calls.append(Call.current())

    given = dict(
        solver=Spy(),
        saveat=diffrax.SaveAt(t0=True),
        adjoint=diffrax.ForwardMode(),
        event=diffrax.Event(lambda t, y, args, **_: y < 0),
        stepsize_controller=diffrax.ConstantStepSize(),
        max_steps=7,
        throw=False,
        made_jump=True,
    )

    def times():
        solve(decay, y0=1.0, t0=3.0, t1=2.0, dt0=-0.5, **given)

    jax.eval_shape(times)
    (call,) = calls
    assert all(getattr(call, x.name) is not None for x in dataclasses.fields(call))
    assert all(getattr(call, name) == value for name, value in given.items())
    assert call.passed_solver_state is False
    assert Call.current() is None


def test_diffrax_makes_the_times_that_we_read_increase():
    class Spy(diffrax.Euler):
        def init(self, *inputs):
            return jnp.stack([getattr(Call.current(), x) for x in ("t0", "t1", "dt0")])

        def step(self, terms, t0, t1, y0, args, state, made_jump):
            y1, error, info, _, result = super().step(terms, t0, t1, y0, args, None, 0)
            return y1, error, info, state, result

    saveat = diffrax.SaveAt(solver_state=True)
    sol = solve(decay, Spy(), 1.0, 3.0, 2.0, dt0=-0.5, saveat=saveat)
    assert sol.solver_state.tolist() == [-3, -2, 0.5]


@pytest.mark.sampled("EK1")
@pytest.mark.parametrize("name", ["EK1", "Radau", "ParaIEKS"])
def test_a_step_that_is_traced_after_the_call_knows_the_controller(name):
    options = dict(stepsize_controller=pid(1e-3), adjoint=diffrax.ImplicitAdjoint())

    def end(k):
        y0 = jnp.array([1.0, 0, 0])
        sol = solve(robertson, getattr(ps, name)(), y0, t1=100.0, args=k, **options)
        return sol.ys, sol.stats["num_steps"]

    with jax.numpy_dtype_promotion("standard"):
        ys, num_steps = end(jnp.asarray(0.04))
        again = jax.jit(lambda k: jax.vjp(end, k, has_aux=True)[::2])(0.04)
    assert again[1] == num_steps
    assert_close(again[0], ys, rtol=1e-9)


@pytest.mark.parametrize("wrap", [Jitted, lambda x: ps.Perturbed(x, key=KEY, scale=0)])
def test_a_cached_step_knows_the_controller(wrap):
    def iterations(solver, **options):
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        sol = solve(lambda t, y, _: -(y**3), solver, 1.0, saveat=saveat, **options)
        return getattr(sol.solver_state, "inner", sol.solver_state).num_iterations

    # Adaptive steps stop Newton's method far sooner.
    adaptive = dict(dt0=0.25, stepsize_controller=pid(1e-2))
    jax.eval_shape(lambda: iterations(wrap(ps.Radau()), dt0=0.25))
    assert iterations(wrap(ps.Radau()), **adaptive) == iterations(
        ps.Radau(), **adaptive
    )


@pytest.mark.parametrize(
    "solver, via",
    [
        (ps.Radau(), diffrax.diffeqsolve),
        (ps.Perturbed(ps.Radau(), key=KEY, scale=0), diffrax.diffeqsolve),
        (ps.ProbAdamsMoulton(2, key=KEY), diffrax.diffeqsolve),
        (ps.EK1(), diffrax.diffeqsolve),
        (ps.EK1(), ps.probsolve),
    ],
)
def test_a_solve_that_resumes_follows_its_own_controller(solver, via):
    saveat = diffrax.SaveAt(t1=True, solver_state=True)

    def leg(state, controller):
        options = dict(stepsize_controller=controller, solver_state=state)
        return solve(decay, solver, 1.0, dt0=0.1, saveat=saveat, via=via, **options)

    def program(first):
        state = jax.eval_shape(lambda: leg(None, first)).solver_state
        traced = jax.make_jaxpr(lambda x: leg(x, pid(1e-3)), return_shape=True)
        jaxpr, sol = traced(state)
        # A `scan` over such solves needs this.
        assert jax.tree.structure(sol.solver_state) == jax.tree.structure(state)
        return str(jaxpr).count("\n")

    assert program(diffrax.ConstantStepSize()) == program(pid(1e-3))
