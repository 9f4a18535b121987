"""Which inputs of a solve a derivative is taken by.

A solve is traced before anyone knows that. So the answer is an array, whose value
differs between a function and its derivative. It is constant in each, and XLA removes
the code that it switches off. Ask outside the solve's loop, which reverse mode first
runs without derivatives.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, UInt32

Bits = UInt32[Array, ""]
ALL, NONE = np.uint32(2**32 - 1), np.uint32(0)


def parameters(fn: Callable[..., Any]) -> list[Array]:
    """The floats that a `closed` function holds."""
    return [x for x in jax.tree.leaves(fn) if eqx.is_inexact_array(x)]


def bit_of(index: int) -> np.uint32:
    """For one of the field's `parameters`. The lowest bit is for any other input."""
    return np.uint32(2 << index % 31)


def differentiated(field_parameters: list[Array], others: PyTree) -> Bits:
    """Zero if no derivative is taken."""
    return _bits(field_parameters, eqx.filter(others, eqx.is_inexact_array))


@eqx.filter_custom_jvp
def _bits(field_parameters: list[Array], others: PyTree) -> Bits:
    return jnp.asarray(NONE)


@_bits.def_jvp
def _bits_jvp(primals: tuple, tangents: tuple) -> tuple[Bits, np.ndarray]:
    bits = np.uint32(bool(jax.tree.leaves(tangents[1])))
    for index, tangent in enumerate(tangents[0]):
        bits |= NONE if tangent is None else bit_of(index)
    return jnp.asarray(bits), np.zeros((), jax.dtypes.float0)
