"""Adaptive steps on fields that are undefined below zero."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import probsolvers as ps

from ..helpers import RESULTS, assert_close, exhaustive, pid, probsolve, solve

Y0 = np.array([5.0, 0, 1, -1])
TS = np.array([2.0, 100])


def response(t, y, args):
    """A drug's effect. The last component is negative by right, and enters it too."""
    (a, c, effect, base), (rate, power) = y, args
    share = c**power / (1 + c**power)
    slopes = [-rate * a, rate * a - c, -base - effect * (1 + 3 * share), 0 * base]
    return jnp.stack(slopes)


def exact(rate=2.0, power=0.6, second_dose=np.inf):
    """The effect at `TS`, from the closed form of the concentration."""

    def slope(t, effect):
        ages = np.maximum(t - np.array([0, second_dose]), 0)
        c = 5 * rate / (rate - 1) * np.sum(np.exp(-ages) - np.exp(-rate * ages))
        return 1 - effect * (1 + 3 * c**power / (1 + c**power))

    options = dict(t_eval=TS, rtol=1e-11, atol=1e-12, max_step=1)
    return scipy.integrate.solve_ivp(slope, (0, 100), [1.0], "DOP853", **options).y[0]


def effect(solver, args, rtol, **options):
    options |= dict(saveat=diffrax.SaveAt(ts=TS), stepsize_controller=pid(rtol))
    return solve(response, solver, Y0, t1=100.0, args=args, **options).ys[:, 2]


@pytest.mark.parametrize(
    "solver",
    [
        ps.EK1(),
        ps.IteratedEK0(),
        exhaustive(ps.ParaIEKS(3, window_size=8, parallel=False)),
        exhaustive(ps.EK0()),
        exhaustive(ps.DiagonalEK1()),
        exhaustive(ps.BlockEK1()),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_fractional_power_of_a_component_that_decays_to_zero(solver):
    run = jax.jit(lambda rtol: effect(solver, (2.0, 0.6), rtol))
    for rtol in (1e-3, 1e-4, 1e-5, 1e-6):
        # An error of `atol` in the concentration has that to the power 0.6 as effect.
        assert_close(run(rtol), exact(), atol=10 * rtol + 3 * (rtol / 1000) ** 0.6)


@pytest.mark.sampled("EK1")
@pytest.mark.parametrize("solver", [ps.EK1(3), ps.IteratedEK0(3)], ids=["EK1", "EK0"])
def test_its_gradient(solver):
    total = lambda args: jnp.sum(effect(solver, args, 1e-6))  # noqa: E731
    moves = 1e-4 * np.eye(2)
    slopes = [sum(exact(*(2, 0.6) + x) - exact(*(2, 0.6) - x)) / 2e-4 for x in moves]
    assert_close(jax.grad(total)(np.array([2, 0.6])), np.array(slopes), atol=1e-4)


def test_a_dose_after_the_concentration_has_decayed():
    @jax.jit
    def run(time):
        solver = ps.WithResets(ps.EK1(3), lambda t, y, _: y.at[0].add(5), time[None])
        controller = pid(1e-5, jump_ts=time[None])
        options = dict(args=(2.0, 0.6), stepsize_controller=controller)
        return probsolve(response, solver, Y0, t1=100.0, ts=TS, **options)

    for time in (96.0, 97.0, 98.0, 99.0):
        sol = run(time)
        assert_close(sol.ys[:, 2], exact(second_dose=time), atol=1e-4)
        assert np.all(sol.posterior.std < 1e-3)


@pytest.mark.parametrize(
    "solver",
    [ps.EK0(), *map(exhaustive, [ps.EK1(2), ps.ParaIEKS(2, window_size=8)])],
    ids=lambda x: type(x).__name__,
)
def test_a_solution_that_leaves_the_domain_fails(solver):
    field = lambda t, y, args: jnp.stack([-jnp.ones_like(t), jnp.sqrt(y[0])])  # noqa: E731
    options = dict(stepsize_controller=pid(1e-3), throw=False, max_steps=512)
    sol = solve(field, solver, np.array([1.0, 0]), t1=1.01, **options)
    assert sol.result == RESULTS.max_steps_reached
