"""What other devices get, on a CPU."""

import contextlib
from unittest import mock

import jax
from jax.interpreters import mlir

from probsolvers._linalg import platforms, product


@contextlib.contextmanager
def as_another_device():
    """Makes the CPU run what other devices get."""

    def lower_by(choice, matrix_product):
        mlir.register_lowering(platforms._choice, mlir.lower_fun(choice), "cpu")
        mlir.register_lowering(
            product._product, mlir.lower_fun(matrix_product, False), "cpu"
        )
        jax.clear_caches()

    def swapped(*operands, cpu, default, branch=jax.lax.platform_dependent):
        return branch(*operands, cpu=default, default=cpu)

    lower_by(platforms._elsewhere, product._einsum)
    try:
        with mock.patch.object(jax.lax, "platform_dependent", swapped):
            yield
    finally:
        lower_by(platforms._on_cpu, product._on_cpu)


def lowered_for(platform, fn, *args):
    return jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()
