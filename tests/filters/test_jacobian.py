import diffrax
import jax
import jax.numpy as jnp
import pytest
from jax.flatten_util import ravel_pytree

import probsolvers as ps

from ..helpers import assert_close, solve


def acceleration(t, u, du, args):
    return -t * u * u[::-1] - args * du * u + du[::-1]


SECOND_ORDER = ps.SecondOrderTerm(acceleration)
Y0 = (jnp.array([1.0, 0.5]), jnp.array([0.2, -0.3]))


def matrix(t, y, args):
    flat, unravel = ravel_pytree(y)
    return jax.jacfwd(lambda x: ravel_pytree(SECOND_ORDER.vf(t, unravel(x), args))[0])(
        flat
    )


def first_order_diagonal(t, y, args):
    return 0, -args * y[0]


def second_order_diagonal(t, y, args):
    u, du = y
    return -t * u[::-1] - args * du, -args * u


@pytest.mark.parametrize("kind", [ps.EK1, ps.DiagonalEK1])
@pytest.mark.parametrize(
    "term, diagonal",
    [
        (diffrax.ODETerm(SECOND_ORDER.vf), first_order_diagonal),
        (SECOND_ORDER, second_order_diagonal),
    ],
)
@pytest.mark.sampled
def test_every_kind_gives_the_same_solve_backwards_in_time(kind, term, diagonal):
    def run(jacobian):
        return solve(
            term, kind(2, jacobian=jacobian), Y0, 2.0, 1.0, dt0=-0.1, args=0.7
        ).ys

    others = [ps.ReverseJacobian(), ps.AnalyticJacobian(matrix)]
    if kind is ps.DiagonalEK1:
        others.append(ps.AnalyticDiagonal(diagonal))
    expected = run(ps.ForwardJacobian())
    for jacobian in others:
        assert_close(run(jacobian), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "jacobian",
    [ps.ForwardJacobian(), ps.ReverseJacobian()],
)
@pytest.mark.sampled
def test_the_diagonal_needs_no_square_matrix_even_for_gradients(jacobian):
    size = 4000

    def loss(y0):
        field = lambda t, y, args: jnp.roll(y, 1) - y**3  # noqa: E731
        sol = solve(
            field, ps.DiagonalEK1(1, jacobian=jacobian), y0, dt0=0.5, max_steps=2
        )
        return jnp.sum(sol.ys)

    memory = jax.jit(jax.grad(loss)).lower(jnp.ones(size)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * size**2 / 10


@pytest.mark.parametrize("jacobian", [ps.ForwardJacobian(), ps.ReverseJacobian()])
def test_a_mistake_in_the_field_is_not_blamed_on_its_derivative(jacobian):
    term = ps.MassMatrixTerm(lambda t, y, args: jnp.eye(3) @ y, jnp.ones(2))
    with pytest.raises(TypeError, match="dot_general"):
        solve(term, ps.EK1(jacobian=jacobian), jnp.ones(2), dt0=0.1)
