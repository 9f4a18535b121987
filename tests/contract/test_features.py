"""Every solver with Diffrax's controllers, outputs, terms and states.

Compiling is what takes time, so each test puts many rows of the matrix in one solve.
"""

import functools as ft
import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import assert_close, decay, pid, solve
from .equations import (
    CDE_Y0,
    KNOT,
    PENDULUM,
    RICCATI,
    WEIGHTS,
    neural_cde,
    pendulum_by_scipy,
    riccati_exact,
)
from .matrix import REFUSED, refuses, works
from .solvers import DT, RANDOMISED, REFERENCE

STEP_TS = np.array([0.123, 0.77])
SHARES = np.array([0, 0.05, 0.31, 0.31, 0.62, 1])


def tilt(t, y, weights):
    return t * y["u"] + weights[0][0, 0]


@eqx.filter_jit
def save_everything(config, t0, t1):
    subs = dict(
        ends=diffrax.SubSaveAt(t0=True, t1=True),
        ts=diffrax.SubSaveAt(ts=t0 + SHARES * (t1 - t0)),
        fn=diffrax.SubSaveAt(ts=t0 + SHARES * (t1 - t0), fn=tilt),
        steps=diffrax.SubSaveAt(steps=True),
    )
    controller = diffrax.ClipStepSizeController(
        config.controller(), jump_ts=[KNOT], step_ts=STEP_TS
    )
    sol = config.solve(
        *(neural_cde(), t0, t1, None, CDE_Y0, WEIGHTS),
        saveat=diffrax.SaveAt(subs=subs, dense=True),
        stepsize_controller=controller,
        progress_meter=diffrax.TextProgressMeter(minimum_increase=0.2),
        max_steps=1024,
    )
    return sol, sol.evaluate(0.55), sol.derivative(0.55)


@ft.cache
def saved_by_reference(t0, t1):
    return save_everything(REFERENCE, np.array(t0), np.array(t1))


@eqx.filter_jit
def evaluate_at(sol, ts):
    return jax.vmap(sol.evaluate)(ts)


@pytest.mark.sampled("EK0", "Radau")
@works(
    *("pid", "clip", "saveat", "subsaveat", "dense", "meter"),
    *("multiterm", "cde", "pytree", "backward", "jit"),
    exhaustive=[ps.DiagonalEK1],
)
def test_a_neural_cde_with_every_way_to_save(config, capsys):
    for t0, t1 in [(0.0, 1.0), (1.0, 0.0)]:
        exact, exact_values, exact_slope = saved_by_reference(t0, t1)
        capsys.readouterr()
        with jax.debug_nans(True):
            out = save_everything(config, np.array(t0), np.array(t1))
        sol, values, slope = jax.device_get(out)
        error = config.adaptive_error

        for name in ("ends", "ts", "fn"):
            assert_close(sol.ts[name], exact.ts[name])
            assert_close(sol.ys[name], exact.ys[name], atol=error)
        assert_close(values, exact_values, atol=error)
        assert_close(slope, exact_slope, atol=10 * error)

        count = sol.stats["num_accepted_steps"]
        steps = sol.ts["steps"][:count]
        assert steps[-1] == t1 and np.all(np.isinf(sol.ts["steps"][count:]))
        at_steps = evaluate_at(exact, np.clip(sol.ts["steps"], 0, 1))
        found, expected = jax.tree.map(
            lambda x, count=count: np.asarray(x)[:count], (sol.ys["steps"], at_steps)
        )
        assert_close(found, expected, atol=error)
        assert all(np.min(np.abs(steps - t)) < 1e-15 for t in [KNOT, *STEP_TS])

        jax.effects_barrier()
        shown = np.array(re.findall(r"([\d.]+)%", capsys.readouterr().out), float)
        passed = 100 * np.abs(np.append(t0, steps) - t0)
        assert len(shown) >= 4 and shown[-1] == 100
        assert all(np.min(np.abs(passed - x)) < 0.01 for x in shown)


@pytest.mark.sampled("IteratedEK0", "ParaIEKS", "Radau")
@works("constant", "dtypes", "resume", "strict", "nans", exhaustive=[ps.DiagonalEK1])
def test_mixed_dtypes_and_resuming(config):
    assert jax.config.jax_numpy_dtype_promotion == "strict"
    assert jax.config.jax_numpy_rank_promotion == "raise"

    def leg(t0, t1, y0, state=None, made_jump=None):
        # Times in float64 would promote the whole state.
        times = (np.array(t, np.float32) for t in (t0, t1, np.sign(t1 - t0) * DT))
        saveat = diffrax.SaveAt(t1=True, solver_state=True, made_jump=True)
        options = dict(saveat=saveat, solver_state=state, made_jump=made_jump)
        with jax.debug_nans(True):
            sol = config.solve(RICCATI, *times, y0, **options)
        assert sol.stats["num_steps"] == abs(t1 - t0) / DT and not sol.made_jump
        end = jax.tree.map(lambda x: np.asarray(x)[0, ...], sol.ys)
        return end, sol.solver_state

    y0 = (np.array(1, np.float32), np.array([[0.7]]))
    whole, _ = leg(0, 1, y0)
    assert [x.dtype for x in whole] == [np.float32, np.float64]
    assert_close(whole, riccati_exact(0, 1, y0), atol=config.fixed_error)

    half, state = leg(0, 0.5, y0)
    assert_close(leg(0.5, 1, half, state, np.array(False))[0], whole, rtol=1e-13)

    back, _ = leg(0.5, 0, half, state, np.array(False))
    assert_close(back, y0, atol=2 * config.fixed_error)

    dosed = jax.tree.map(lambda x: np.array(x / 2, x.dtype), half)
    after, _ = leg(0.5, 1, dosed, state, np.array(True))
    assert_close(after, riccati_exact(0.5, 1, dosed), atol=config.fixed_error)


@pytest.mark.sampled("EK0", "ChunkedEuler", "Bashforth")
@works("half")
def test_half_solver(config):
    y0, args, ts = np.array([1.0, 0.6]), np.array([1.5, 0.8]), np.array([0.3, 1])
    saveat = diffrax.SaveAt(ts=ts)
    sol = config.solve(
        PENDULUM, 0.0, 1.0, None, y0, args, saveat=saveat, wrap=diffrax.HalfSolver
    )
    assert_close(sol.ys, pendulum_by_scipy(0, ts, y0, args), atol=config.adaptive_error)


@works("half", only=RANDOMISED, exhaustive=[ps.ProbAdamsMoulton])
def test_half_solver_on_fixed_steps_keeps_the_noise(config):
    def end(dt0, wrap):
        return config.solve(RICCATI, 0.0, 1.0, dt0, jnp.ones(()), wrap=wrap).ys

    assert_close(end(2 * DT, diffrax.HalfSolver), end(DT, None), rtol=1e-13)


def test_half_solver_on_adaptive_steps_keeps_the_spread_roughly():
    def variances(key, scale):
        solver = diffrax.HalfSolver(ps.ProbAdamsBashforth(1, key=key, scale=scale))
        saveat = diffrax.SaveAt(t0=True, steps=True)
        options = dict(stepsize_controller=pid(0, 1e-3), saveat=saveat, max_steps=1024)
        sol = solve(decay, solver, 1.0, dt0=0.01, **options)
        half = jnp.diff(sol.ts) / 2
        drawn = (sol.ys[1:] - (1 - half) ** 2 * sol.ys[:-1]) ** 2
        nominal = scale**2 * half**3 * (1 + (1 - half) ** 2)
        return jnp.stack([drawn, nominal]).sum(axis=1, where=jnp.isfinite(half)[None])

    members = jax.jit(jax.vmap(variances, (0, None)))
    keys = jax.random.split(jax.random.key(0), 400)
    # From noise far below the local error, to noise that sets the steps.
    for scale in [1e-3, 1e-2, 0.1, 1.0, 10.0]:
        drawn, nominal = np.sum(np.asarray(members(keys, scale)), axis=0)
        assert np.sqrt(drawn / nominal) == pytest.approx(1, abs=0.03)


@refuses("control")
def test_a_bare_control_term(config):
    path = diffrax.LinearInterpolation(jnp.array([0.0, 1.0]), jnp.array([0.0, 2.0]))
    term = diffrax.ControlTerm(lambda t, y, args: y, path)
    with pytest.raises(ValueError, match=REFUSED["control", config.kind]):
        diffrax.diffeqsolve(term, config.build_for_matrix(1), 0.0, 1.0, DT, 1.0)
