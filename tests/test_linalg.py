import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from probsolvers._linalg import (
    inverse,
    matmul,
    orthogonalise,
    powers,
    rms,
    solve_lower,
    triangularise,
)

from .helpers import assert_close, central_differences

pytestmark = pytest.mark.quick
# The second size goes through LAPACK, and the third in panels.
all_paths = pytest.mark.parametrize("size", [6, 30, 70])


@all_paths
@pytest.mark.parametrize("share", [0, 2 / 3, 1])
def test_orthogonalise_keeps_the_gram_matrix(size, share):
    num_triangular = round(share * size)
    matrix = np.random.default_rng(0).normal(size=(2, size + 3, 2 * size))
    if num_triangular:
        matrix[..., -num_triangular:] = np.tril(np.abs(matrix[..., -num_triangular:]))
    lower, rest = map(
        np.asarray,
        jax.jit(orthogonalise, static_argnums=(1, 2))(matrix, size, num_triangular),
    )
    cholesky = np.linalg.cholesky(matrix @ matrix.mT)
    assert_close(lower, cholesky[..., :size], atol=1e-12)
    corner = cholesky[:, size:, size:]
    assert_close(rest @ rest.mT, corner @ corner.mT, atol=1e-11)


@all_paths
def test_first_and_second_derivatives_of_the_blocks(size):
    base, direction, weights = np.random.default_rng(1).normal(
        size=(3, size + 2, 2 * size)
    )

    @jax.jit
    def loss(x):
        lower, rest = orthogonalise(base + x * direction, size)
        return jnp.sum(lower * weights[:, :size]) + jnp.sum(jnp.sin(rest))

    gradient = jax.jit(jax.grad(loss))
    assert_close(gradient(0.1), central_differences(loss, 0.1), rtol=1e-7)
    assert_close(jax.grad(gradient)(0.1), central_differences(gradient, 0.1), rtol=1e-6)


@all_paths
def test_derivative_where_the_rank_is_deficient(size):
    rng = np.random.default_rng(2)
    base, direction = rng.normal(size=(2, size - 2, 2 * size))
    # One row is zero, and one is a combination of the others.
    mixing = np.insert(rng.normal(size=(size - 1, size - 2)), 2, 0, axis=0)

    def gram(x, factorise):
        factor = factorise(mixing @ (base + x * direction))
        return factor @ factor.T

    actual = jax.jit(jax.jacfwd(gram), static_argnums=1)(0.1, triangularise)
    assert_close(actual, jax.jacfwd(gram)(0.1, lambda m: m), atol=1e-9)


@pytest.mark.parametrize("size", [1, 3, 6, 30])
def test_solve_lower(size):
    rng = np.random.default_rng(3)
    lower = np.tril(rng.normal(size=(size, size))) + 5 * np.eye(size)
    rhs = rng.normal(size=(size, 2))
    expected = scipy.linalg.solve_triangular(lower, rhs, lower=True)
    assert_close(
        solve_lower(jnp.asarray(lower), jnp.asarray(rhs)), expected, atol=1e-13
    )


def test_powers_and_their_derivative_at_zero():
    assert_close(powers(jnp.array(1.5), 12), 1.5 ** np.arange(12), rtol=1e-15)
    assert_close(jax.jacrev(powers)(jnp.array(0.0), 4), np.array([0.0, 1, 0, 0]))


def test_rms_does_not_overflow_or_underflow():
    values = jnp.array([[3e30, 4e30], [3e-22, 4e-22]], jnp.float32)
    assert_close(rms(values), np.array([5e30, 5e-22]) / np.sqrt(2), rtol=1e-6)


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_inverse_pivots(size):
    matrices = np.random.default_rng(4).normal(size=(3, size, size))
    matrices[0] = np.roll(np.diag(np.arange(1.0, size + 1)), 1, axis=0)
    assert_close(jax.jit(inverse)(matrices), np.linalg.inv(matrices), atol=1e-10)


def test_a_bad_matrix_has_no_finite_inverse_and_spares_its_batch():
    matrices = np.stack([np.ones((3, 3)), np.full((3, 3), np.nan), 2 * np.eye(3)])
    singular, unknown, regular = jax.jit(inverse)(matrices)
    assert not np.isfinite(singular).all() and not np.isfinite(unknown).all()
    assert_close(regular, np.eye(3) / 2)


# A fused sum, a library product, an unrolled sum, and a batch of library products.
@pytest.mark.parametrize(
    "shapes",
    [
        ((2, 1, 3, 4), (5, 4, 2)),
        ((5, 5), (5, 300)),
        ((1, 5, 5), (100, 5, 4)),
        ((3, 20, 20), (3, 20, 9)),
    ],
)
def test_products_and_their_derivatives(shapes):
    rng = np.random.default_rng(5)
    a, b = (rng.normal(size=shape) for shape in shapes)

    def everything(product):
        def loss(a, b):
            return jnp.sum(jnp.sin(product(a, b)))

        gradient = jax.grad(loss, (0, 1))
        return (
            product(a, b),
            jax.jvp(gradient, (a, b), (a**2, b**2)),
            jax.vmap(gradient, (-1, None))(np.stack([a, 2 * a], axis=-1), b),
            jax.grad(lambda a: jax.vmap(loss, (None, 0))(a, np.stack([b, b**2]))[1])(a),
        )

    with jax.numpy_rank_promotion("allow"):
        expected = jax.jit(lambda: everything(jnp.matmul))()
    actual = jax.jit(lambda: everything(matmul))()
    assert_close(actual, expected, rtol=1e-11, atol=1e-10)
    assert_close(matmul(a, b), a @ b, atol=1e-13)


def test_a_batch_of_products_has_no_large_reduction():
    def sums(count):
        lowered = jax.jit(jax.vmap(matmul)).lower(*np.ones((2, count, 4, 4)))
        return lowered.as_text().count("stablehlo.reduce")

    assert (sums(8), sums(1000)) == (1, 0)
