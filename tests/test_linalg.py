import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.jet import jet
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from probsolvers._linalg import (
    apart,
    at_full_precision,
    hypot,
    inverse,
    matmul,
    orthogonalise,
    platforms,
    powers,
    rms,
    solve_lower,
    triangularise,
    without_lapack,
)

from .devices import as_another_device, lowered_for
from .helpers import assert_close, central_differences

pytestmark = pytest.mark.quick
# The second size goes through LAPACK, and the third in panels.
all_paths = pytest.mark.parametrize("size", [6, 30, 70])
either_route = pytest.mark.usefixtures("route")


@pytest.fixture(
    params=[contextlib.nullcontext, as_another_device], ids=["cpu", "other"]
)
def route(request):
    with request.param():
        yield


@either_route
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


@either_route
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


@either_route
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


@either_route
@pytest.mark.parametrize("size", [1, 3, 6, 30])
def test_solve_lower(size):
    rng = np.random.default_rng(3)
    lower = np.tril(rng.normal(size=(size, size))) + 5 * np.eye(size)
    rhs = rng.normal(size=(size, 2))
    expected = scipy.linalg.solve_triangular(lower, rhs, lower=True)
    assert_close(
        solve_lower(jnp.asarray(lower), jnp.asarray(rhs)), expected, atol=1e-13
    )


@either_route
def test_solve_lower_with_a_zero_pivot_and_its_transpose():
    lower = jnp.array([[2.0, 0, 0], [1, 0, 0], [4, 3, 1]])
    expected = np.array([[0.5, 0, 0], [0, 0, 0], [-2, 0, 1]])
    identity = jnp.eye(3)
    assert_close(solve_lower(lower, identity), expected, atol=1e-15)
    transposed = jax.linear_transpose(lambda x: solve_lower(lower, x), identity)
    assert_close(transposed(identity)[0], expected.T, atol=1e-15)


def test_powers_and_their_derivative_at_zero():
    assert_close(powers(jnp.array(1.5), 12), 1.5 ** np.arange(12), rtol=1e-15)
    assert_close(jax.jacrev(powers)(jnp.array(0.0), 4), np.array([0.0, 1, 0, 0]))


def test_rms_does_not_overflow_or_underflow():
    values = jnp.array([[3e30, 4e30], [3e-22, 4e-22]], jnp.float32)
    assert_close(rms(values), np.array([5e30, 5e-22]) / np.sqrt(2), rtol=1e-6)


@pytest.mark.quick
def test_a_compiled_norm_of_tiny_values_and_constants_is_finite():
    rest = jax.jit(rms)(jnp.zeros((1, 2)))
    assert 0 < rest[0] < 1e-200
    with_constant = jax.jit(lambda x: hypot(x, jnp.asarray(4e-200)))
    assert_close(with_constant(3e-200), 5e-200, rtol=1e-14)


@either_route
@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_inverse_pivots(size):
    matrices = np.random.default_rng(4).normal(size=(3, size, size))
    matrices[0] = np.roll(np.diag(np.arange(1.0, size + 1)), 1, axis=0)
    assert_close(jax.jit(inverse)(matrices), np.linalg.inv(matrices), atol=1e-10)


@either_route
def test_a_bad_matrix_has_no_finite_inverse_and_spares_its_batch():
    matrices = np.stack([np.ones((3, 3)), np.full((3, 3), np.nan), 2 * np.eye(3)])
    singular, unknown, regular = jax.jit(inverse)(matrices)
    assert not np.isfinite(singular).all() and not np.isfinite(unknown).all()
    assert_close(regular, np.eye(3) / 2)


# A fused sum, a library product, an unrolled sum, and a batch of library products.
@either_route
@pytest.mark.parametrize(
    "shapes",
    [
        ((2, 1, 3, 4), (5, 4, 2)),
        ((5, 5), (5, 300)),
        ((5, 5), (5, 2000)),
        ((1, 5, 5), (100, 5, 4)),
        ((3, 20, 20), (3, 20, 9)),
    ],
)
def test_products_and_their_derivatives(shapes):
    rng = np.random.default_rng(5)
    a, b = (rng.normal(size=shape) for shape in shapes)

    def everything(multiply):
        def loss(a, b):
            return jnp.sum(jnp.sin(multiply(a, b)))

        gradient = jax.grad(loss, (0, 1))
        return (
            multiply(a, b),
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


@pytest.mark.parametrize(
    "num_full, num_pivots, num_triangular, zero_rows, derive",
    [
        (5, 4, 2, [], False),
        (2, 4, 0, [2, 3], False),
        (30, 27, 27, [], False),
        (4, 3, 0, [1], True),
    ],
)
def test_other_devices_get_the_same_blocks(
    num_full, num_pivots, num_triangular, zero_rows, derive
):
    shape = (2, num_pivots + 2, num_full + num_triangular)
    parts = np.random.default_rng(6).normal(size=shape)
    parts[..., num_full:] = np.tril(np.abs(parts[..., num_full:]))
    parts[:, zero_rows] = 0

    def blocks(x):
        with without_lapack():
            return orthogonalise(parts[0] + x * parts[1], num_pivots, num_triangular)

    @jax.jit
    @jax.vmap
    def run(x):
        def loss(x):
            return sum(jnp.sum(jnp.sin(block)) for block in blocks(x))

        derivatives = jax.jvp(jax.grad(loss), (x,), (1.0,)) if derive else ()
        return blocks(x), derivatives

    expected = run(np.array([0.1, 0.3]))
    with as_another_device():
        assert_close(run(np.array([0.1, 0.3])), expected, rtol=1e-9, atol=1e-11)


# A function, the size of its matrix, and what marks the CPU's route and the library's.
KERNELS = {
    "product": (lambda m: matmul(m, m), 5, r"\.reduce", "dot_general"),
    "reflections": (lambda m: orthogonalise(m, 3)[1], 5, r"\.while", "geqrf|@Qr"),
    "substitution": (lambda m: solve_lower(m, m), 5, r"\.while", "trsm|triangular_s"),
    "inverse": (inverse, 5, "@argmax", "getrf|@LuDecomposition"),
    "apart": (apart, 64, "optimization_barrier", None),
}


def gradient_of(fn):
    return jax.grad(lambda m: jnp.sum(jnp.sin(fn(m))))


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
@pytest.mark.parametrize("name", KERNELS)
def test_only_a_cpu_gets_our_kernels(name, platform):
    fn, size, ours, library = KERNELS[name]
    for program in (fn, jax.vmap(gradient_of(fn))):
        shape = (size, size) if program is fn else (2, size, size)
        text = lowered_for(platform, program, np.ones(shape))
        assert bool(re.search(ours, text)) == (platform == "cpu")
        assert not library or bool(re.search(library, text)) == (platform != "cpu")


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("multiply", [matmul, at_full_precision(jnp.matmul)])
def test_only_a_cpu_is_not_asked_for_full_precision(multiply, platform):
    text = lowered_for(platform, gradient_of(lambda m: multiply(m, m)), np.eye(70))
    asked = {"HIGHEST" in x for x in text.splitlines() if "dot_general" in x}
    assert asked == {platform != "cpu"}


def test_only_a_cpu_factorises_in_panels():
    def count(platform):
        text = lowered_for(platform, triangularise, np.ones((70, 140)))
        return len(re.findall("custom_call @\\w*(?:geqrf|Qr)", text))

    assert count("cpu") > count("cuda") == count("tpu") == 1


@pytest.mark.parametrize("size", [3, 30])
def test_a_gpu_never_forms_a_basis_one_matrix_at_a_time(size):
    # cuSOLVER has no batched `orgqr`, so JAX loops over it.
    program = jax.vmap(gradient_of(triangularise))
    text = lowered_for("cuda", program, np.ones((2, size, size)))
    assert "geqrf" in text and "orgqr" not in text


def test_a_cpu_never_traces_the_other_route():
    def refuse(x):
        raise AssertionError

    def sine(x):
        return platforms.by_platform(jnp.sin, refuse, x)

    x = np.array([0.3, 0.4])
    assert_close(jax.jit(jax.vmap(jax.grad(jax.grad(sine))))(x), -np.sin(x))


@pytest.mark.parametrize("name", KERNELS)
def test_one_export_serves_every_platform_and_batch_size(name):
    fn, size, *_ = KERNELS[name]
    gradients = jax.jit(jax.vmap(gradient_of(fn)))
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"n, {size}, {size}"), float)
    exported = jax.export.export(gradients, platforms=["cuda", "cpu", "tpu"])(batch)
    matrices = np.random.default_rng(7).normal(size=(3, size, size)) + 3 * np.eye(size)
    assert_close(exported.call(matrices), gradients(matrices), atol=1e-12)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("name", KERNELS)
def test_a_sharded_batch_is_lowered(name, axis_type):
    fn, size, *_ = KERNELS[name]
    mesh = jax.make_mesh((1,), ("batch",), (axis_type,))
    spec, gradients = PartitionSpec("batch"), jax.vmap(gradient_of(fn))
    if axis_type == AxisType.Auto:
        gradients = jax.shard_map(gradients, in_specs=spec, out_specs=spec)
    matrices = jax.device_put(np.ones((2, size, size)), NamedSharding(mesh, spec))
    with jax.set_mesh(mesh):
        for platform in ("cpu", "cuda"):
            assert lowered_for(platform, gradients, matrices)


def test_taylor_mode_and_disabled_jit():
    def fn(x):
        return solve_lower(jnp.eye(3) + x * np.tri(3), jnp.ones((3, 1)))

    _, series = jet(fn, [0.5], [[1.0, 0.0]])
    with jax.disable_jit():
        expected = [jax.jacfwd(fn)(0.5), jax.jacfwd(jax.jacfwd(fn))(0.5)]
    assert_close(list(series), expected, atol=1e-14)
