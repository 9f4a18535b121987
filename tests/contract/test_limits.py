"""What is too large is refused before anything is compiled or allocated."""

import tracemalloc

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import decay, exhaustive, probsolve, solve


def on_grid(field, solver, y0, dt0):
    return ps.solve_on_grid(diffrax.ODETerm(field), solver, np.arange(3) * dt0, y0)


def trace(via, solver, size):
    """Nothing is compiled, and no state exists."""
    y0 = jax.ShapeDtypeStruct((size,), jnp.float64)
    return jax.eval_shape(lambda y0: via(decay, solver, y0, dt0=0.5).ys, y0)


@pytest.mark.quick
@pytest.mark.parametrize(
    "kind, highest",
    [
        (ps.EK0, 11),
        (ps.IteratedEK0, 11),
        (ps.EK1, 11),
        (ps.DiagonalEK1, 11),
        (ps.ParaIEKS, 8),
    ],
)
def test_too_many_derivatives_are_refused_at_construction(kind, highest):
    assert kind(highest).num_derivatives == highest
    for order in (0, highest + 1, 1000):
        with pytest.raises(ValueError, match=f"`num_derivatives` must.*got {order}"):
            kind(order)


@pytest.mark.parametrize(
    "kind, via",
    [
        (ps.EK1, solve),
        (ps.EK1, probsolve),
        (ps.ParaIEKS, solve),
        (ps.ParaIEKS, probsolve),
        (ps.ParaIEKS, on_grid),
    ],
)
def test_a_large_covariance_is_refused_while_tracing(kind, via):
    message = f"`{kind.__name__}` on 10000 .*max_covariance_size.*`DiagonalEK1`"
    # A table that NumPy builds while tracing would be an allocation too.
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            trace(via, kind(), 10_000)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("kind", [ps.EK1, exhaustive(ps.ParaIEKS)])
def test_the_limit_is_exact_and_can_be_raised(kind):
    limit = kind().max_covariance_size
    size = limit // 2 + 1
    with pytest.raises(ValueError, match=f"{limit + 2} rows"):
        trace(solve, kind(1), size)
    assert trace(solve, kind(1, max_covariance_size=limit + 2), size).shape == (1, size)
