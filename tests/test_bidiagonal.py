import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.linalg

import probsolvers as ps
from testbed.span import span

from .helpers import assert_close, central_differences

SOLVERS = [ps.Thomas(), ps.CyclicReduction(), ps.CyclicReduction(2)]
each_solver = pytest.mark.parametrize(
    "solver", SOLVERS, ids=["thomas", "pcr", "hybrid"]
)


def system(count, size=3, batch=()):
    rng = np.random.default_rng(count)
    diagonal = rng.normal(size=(*batch, count, size, size))
    # The large entries lie off each block's diagonal, so it takes pivoting.
    diagonal += 4 * np.roll(np.eye(size), 1, axis=0)
    off_diagonal = rng.normal(size=(*batch, count - 1, size, size))
    return diagonal, off_diagonal, rng.normal(size=(*batch, count, size))


def dense(diagonal, off_diagonal, upper=False):
    matrix, size = scipy.linalg.block_diag(*diagonal), diagonal.shape[-1]
    for j, block in enumerate(off_diagonal):
        row, column = size * (j + (not upper)), size * (j + upper)
        matrix[row : row + size, column : column + size] = block
    return matrix


def dense_solve(matrix, rhs):
    return np.linalg.solve(matrix, rhs.ravel()).reshape(rhs.shape)


def solve(solver, diagonal, off_diagonal, rhs, upper=False, throw=True):
    operator = ps.BlockBidiagonalOperator(diagonal, off_diagonal, upper=upper)
    return lx.linear_solve(operator, rhs, solver, throw=throw)


@each_solver
@pytest.mark.parametrize("count", [1, 2, 8, 11])
def test_equals_a_dense_solve_and_its_transpose(solver, count):
    diagonal, off_diagonal, rhs = system(count)
    upper = count == 8
    operator = ps.BlockBidiagonalOperator(diagonal, off_diagonal, upper=upper)
    both = jax.jit(lambda x: [lx.linear_solve(y, rhs, solver).value for y in (x, x.T)])
    matrix = dense(diagonal, off_diagonal, upper)
    expected = [dense_solve(matrix, rhs), dense_solve(matrix.T, rhs)]
    assert_close(both(operator), expected, atol=1e-12)


@pytest.mark.quick
@each_solver
def test_vmap_and_a_singular_member(solver):
    diagonal, off_diagonal, rhs = system(6, batch=(4,))
    diagonal[1, 3] = 0
    diagonal[2, 2] = np.arange(1.0, 10.0).reshape(3, 3) / 10  # Singular to rounding.
    expected = {
        i: dense_solve(dense(diagonal[i], off_diagonal[i]), rhs[i]) for i in (0, 3)
    }
    for part in (diagonal, off_diagonal, rhs):
        part[3, :, 0] *= 1e-20  # Badly scaled, but regular.
    out = jax.vmap(lambda *x: solve(solver, *x, throw=False))(
        diagonal, off_diagonal, rhs
    )
    assert list(out.result == lx.RESULTS.singular) == [False, True, True, False]
    assert_close({i: out.value[i] for i in expected}, expected, rtol=1e-8)


def test_a_singular_block_raises():
    diagonal, off_diagonal, rhs = system(2)
    with pytest.raises(Exception, match="singular"):
        solve(ps.Thomas(), 0 * diagonal, off_diagonal, rhs)


@each_solver
def test_derivatives(solver):
    parts, directions = system(5), [x[1] for x in system(5, batch=(2,))]

    def moved(x):
        return [
            a + x[i] * b for i, (a, b) in enumerate(zip(parts, directions, strict=True))
        ]

    def loss(x):
        return jnp.sum(jnp.sin(solve(solver, *moved(x)).value))

    def plain(x):
        diagonal, off_diagonal, rhs = moved(x)
        return np.sum(np.sin(dense_solve(dense(diagonal, off_diagonal), rhs)))

    x = np.full(3, 0.01)
    reverse, forward, hessian = jax.jit(
        lambda x: [d(loss)(x) for d in (jax.grad, jax.jacfwd, jax.hessian)]
    )(x)
    assert_close([reverse, forward], [central_differences(plain, x)] * 2, rtol=1e-7)
    expected = central_differences(
        lambda x: central_differences(plain, x, 1e-3), x, 1e-3
    )
    assert_close(hessian, expected, atol=1e-6)


def test_complex_blocks_and_operator_arithmetic():
    diagonal, off_diagonal, rhs = system(4)
    diagonal, off_diagonal, rhs = (
        x * (1 + 0.5j) for x in (diagonal, off_diagonal, rhs)
    )
    operator = ps.BlockBidiagonalOperator(diagonal, off_diagonal)
    combined = -(operator * 3 + lx.conj(operator)) / 2
    matrix = dense(diagonal, off_diagonal)
    expected = dense_solve(-(3 * matrix + matrix.conj()) / 2, rhs)
    assert_close(
        lx.linear_solve(combined, rhs, ps.Thomas()).value, expected, atol=1e-12
    )


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("size", [1, 3])
def test_the_operator_serves_lineax_own_solvers(upper, size):
    diagonal, off_diagonal, rhs = system(4, size)
    operator = ps.BlockBidiagonalOperator(diagonal, off_diagonal, upper=upper)
    matrix = dense(diagonal, off_diagonal, upper)
    assert_close(operator.as_matrix(), matrix)
    assert_close(operator.mv(rhs).ravel(), matrix @ rhs.ravel(), atol=1e-13)
    assert_close(lx.diagonal(operator), np.diag(matrix))
    assert_close(
        lx.tridiagonal(operator), tuple(np.diag(matrix, k) for k in (0, -1, 1))
    )
    automatic = lx.linear_solve(operator, rhs).value
    assert_close(automatic, dense_solve(matrix, rhs), atol=1e-12)


def test_the_span_of_cyclic_reduction_is_logarithmic():
    def spans(solver):
        def run(diagonal, off_diagonal, rhs):
            operator = ps.BlockBidiagonalOperator(diagonal, off_diagonal)
            return solver.compute(solver.init(operator, {}), rhs, {})[0]

        traces = [jax.make_jaxpr(run)(*system(count)) for count in (16, 256, 4096)]
        return np.diff(list(map(span, traces)))

    first, second = spans(ps.CyclicReduction())
    assert 0 < first == second < 200
    first, second = spans(ps.Thomas())
    assert second == 16 * first


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: ps.BlockBidiagonalOperator(np.ones((3, 2)), np.ones(2)), "`diagonal`"),
        (
            lambda: ps.BlockBidiagonalOperator(*[np.ones((3, 2, 2))] * 2),
            "one block fewer",
        ),
        (lambda: ps.CyclicReduction(-1), "`levels`"),
        (
            lambda: ps.Thomas().init(lx.MatrixLinearOperator(jnp.eye(2)), {}),
            "lineax.LU",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
