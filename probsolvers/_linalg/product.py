"""Matrix products, each compiled in the form that suits its size.

A small product is fastest as a multiplication and a sum, which XLA fuses into a loop's
one kernel. From `LIBRARY_SIZE` terms on, XLA hands that sum to a library, where it is
10 to 40 times as slow as the other forms. Only the compiler sees the size that `vmap`
and differentiation leave, so the product is a primitive that chooses when lowered.
Other devices always get the library's product.
"""

import functools as ft
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.jet import jet_rules
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

# The fewest terms of a reduction that XLA leaves to its library on a CPU.
LIBRARY_SIZE = 4096
# The longest sums to write out in a batch of products: of matrices, and with a vector.
_MAX_UNROLLED, _MAX_UNROLLED_WITH_VECTOR = 12, 32
# The same for a single product of matrices, and the most terms at which that pays.
_MAX_UNROLLED_ALONE, _LARGE = 16, 8 * LIBRARY_SIZE

# A product runs over three indices. `lacks` holds the one that the first operand does
# not have, that of the second, and that of the result, which is summed over.
_Lacks = tuple[int, int, int]


def matmul(
    a: Float[Array, "*#batch i j"], b: Float[Array, "*#batch j k"]
) -> Float[Array, "*batch i k"]:
    ndim, dtype = max(a.ndim, b.ndim), jnp.result_type(a, b)
    a, b = (
        jax.lax.broadcast_to_rank(jax.lax.convert_element_type(x, dtype), ndim)
        for x in (a, b)
    )
    return _product.bind(_varying_like(a, b), _varying_like(b, a), lacks=(2, 0, 1))


def matvec(
    matrix: Float[Array, "*#batch i j"], vector: Float[Array, "*#batch j"]
) -> Float[Array, "*batch i"]:
    return matmul(matrix, vector[..., None])[..., 0]


def at_full_precision(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function, with products whose factors no device rounds.

    By default an accelerator keeps about 3 digits of each in float32. A CPU keeps all,
    and asking it to do so makes a product with a vector up to 10 times as slow.
    """

    def asking(*inputs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(*inputs)

    return ft.partial(jax.lax.platform_dependent, cpu=fn, default=asking)


def _varying_like(x: Array, other: Array) -> Array:
    """Inside `shard_map`, the transpose of this cast sums a cotangent over devices."""
    own, wanted = (jax.typeof(y).manual_axis_type.varying for y in (x, other))
    return jax.lax.pcast(x, tuple(wanted - own), to="varying") if wanted - own else x


def _compute(a: Array, b: Array, *, lacks: _Lacks) -> Array:
    cpu, default = (ft.partial(f, lacks=lacks) for f in (_on_cpu, _einsum))
    return jax.lax.platform_dependent(a, b, cpu=cpu, default=default)


def _on_cpu(a: Array, b: Array, *, lacks: _Lacks) -> Array:
    # A size that `jax.export` leaves open may be large.
    shape = [
        LIBRARY_SIZE if jax.export.is_symbolic_dim(size) else size
        for size in _terms_shape(a, b, lacks)
    ]
    axis, length = lacks[2] - 3, shape[lacks[2] - 3]
    if math.prod(shape) < LIBRARY_SIZE or length == 1:
        return _multiply_and_sum(a, b, lacks)
    if length > _longest_to_unroll(shape):
        # See `at_full_precision`.
        return _einsum(a, b, lacks=lacks, precision="default")
    factors = (jnp.unstack(x, axis=axis) for x in _align(a, b, lacks))
    return ft.reduce(operator.add, map(operator.mul, *factors))


def _longest_to_unroll(shape: list[int]) -> int:
    has_vector = 1 in shape[-3:]
    if math.prod(shape[:-3]) > 1:
        return _MAX_UNROLLED_WITH_VECTOR if has_vector else _MAX_UNROLLED
    # The library's product of two matrices would keep a loop from being one kernel.
    return 0 if has_vector or math.prod(shape) > _LARGE else _MAX_UNROLLED_ALONE


def _einsum(a: Array, b: Array, *, lacks: _Lacks, precision: str = "highest") -> Array:
    first, second, out = ("..." + "ijk".replace("ijk"[x], "") for x in lacks)
    return jnp.einsum(f"{first},{second}->{out}", a, b, precision=precision)


def _multiply_and_sum(a: Array, b: Array, lacks: _Lacks) -> Array:
    terms = jax.lax.mul(*_align(a, b, lacks))
    return jax.lax.reduce_sum(terms, [terms.ndim + lacks[2] - 3])


def _align(a: Array, b: Array, lacks: _Lacks) -> tuple[Array, Array]:
    expand = jax.lax.expand_dims
    return expand(a, [lacks[0] - 3]), expand(b, [lacks[1] - 3])


def _terms_shape(a: Any, b: Any, lacks: _Lacks) -> tuple[int, ...]:
    shapes = [list(a.shape), list(b.shape)]
    for shape, index in zip(shapes, lacks, strict=False):
        shape.insert(a.ndim - 2 + index, 1)
    return jnp.broadcast_shapes(*map(tuple, shapes))


@ft.lru_cache(maxsize=4096)
def _type_of(a: Any, b: Any, *, lacks: _Lacks) -> Any:
    # Tracing gives the sharding too.
    return jax.make_jaxpr(_multiply_and_sum, [2])(a, b, lacks).out_avals[0]


def _transpose(cotangent: Any, a: Any, b: Any, *, lacks: _Lacks) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    swap = not ad.is_undefined_primal(a)
    unknown, known = (b, a) if swap else (a, b)
    out = _product.bind(
        cotangent, known, lacks=(lacks[2], lacks[not swap], lacks[swap])
    )
    shared = [i for i, size in enumerate(unknown.aval.shape) if size != out.shape[i]]
    out = jnp.sum(out, shared, keepdims=True) if shared else out
    return [None, out] if swap else [out, None]


def _batch(
    _: Any, operands: list[Array], axes: list[int | None], *, lacks: _Lacks
) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _product.bind(*operands, lacks=lacks), None
    a, b = (
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    return _product.bind(a, b, lacks=lacks), 0


def _taylor(
    operands: list[Array], series: list[list[Array]], *, lacks: _Lacks
) -> tuple[Array, list[Array]]:
    """The Cauchy product of two series."""
    a, b = ([x, *higher] for x, higher in zip(operands, series, strict=True))
    product = ft.partial(_product.bind, lacks=lacks)
    first, *higher = (
        ft.reduce(operator.add, map(product, a, b[k::-1])) for k in range(len(a))
    )
    return first, higher


_product = Primitive("probsolvers_product")
_product.def_impl(jax.jit(_compute, static_argnames="lacks"))
_product.def_abstract_eval(_type_of)
ad.defjvp(
    _product,
    lambda da, a, b, *, lacks: _product.bind(da, b, lacks=lacks),
    lambda db, a, b, *, lacks: _product.bind(a, db, lacks=lacks),
)
ad.primitive_transposes[_product] = _transpose
batching.fancy_primitive_batchers[_product] = _batch
jet_rules[_product] = _taylor
mlir.register_lowering(_product, mlir.lower_fun(_einsum, multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
