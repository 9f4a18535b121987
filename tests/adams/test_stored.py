"""Solver states that the first release stored."""

import io

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import probsolvers as ps

from ..helpers import RESULTS, assert_close
from ..test_promises import STORED


def advance(solver, t0, t1, y0, state=None):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: -jnp.array([1.0, 2.0]) * y),
        solver,
        t0,
        t1,
        0.125,
        y0,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        solver_state=state,
        max_steps=16,
    )


def bashforth():
    return ps.ProbAdamsBashforth(3, key=jax.random.key(0), scale=0.1)


def first_halves():
    """What `adams_states.eqx` holds: a solve, a batch, and one that has no guard."""

    def half(solver, y0):
        sol = advance(solver, 0.0, 1.0, y0)
        return sol.ys[0], sol.solver_state

    key, y0 = jax.random.key(0), jnp.array([1.0, -3.0])
    batch = jnp.outer(jnp.arange(1.0, 5), y0)
    return [
        half(bashforth(), y0),
        jax.vmap(lambda y: half(ps.ProbAdamsMoulton(2, key=key), y))(batch),
        half(ps.ProbAdamsMoulton(1, key=key), y0),
    ]


@pytest.fixture(scope="module")
def released():
    return ps.load(STORED / "adams_states.eqx", eqx.filter_eval_shape(first_halves))


def test_a_released_state_resumes(released):
    y, state = released[0]
    assert state.num_steps == 8 and state.guard.shared.size.tolist() == [1, 3]
    resumed = advance(bashforth(), 1.0, 2.0, y, state)
    whole = advance(bashforth(), 0.0, 2.0, jnp.array([1.0, -3.0]))
    assert resumed.result == RESULTS.successful
    assert_close(resumed.ys, whole.ys, rtol=1e-12)
    guards = [x.solver_state.guard for x in (resumed, whole)]
    assert_close(guards[0].noise, guards[1].noise, rtol=1e-12)


def test_a_released_batch_opens(released):
    ys, state = released[1]
    assert not state.guard.shared.oscillations.any()
    assert_close(
        state.guard.shared.size,
        jnp.outer(jnp.arange(1.0, 5), jnp.array([1.0, 3])),
        rtol=0.01,
    )
    assert_close(state.guard.forecast, -jnp.array([[1.0, 2.0]]) * ys, rtol=0.3)
    assert released[2][1].guard is None and released[2][1].time == 1


@pytest.mark.parametrize("write", [eqx.tree_serialise_leaves, ps.save])
def test_a_converted_state_is_stored_again(write, released):
    file = io.BytesIO()
    write(file, released)
    file.seek(0)
    assert eqx.tree_equal(ps.load(file, released), released)
