import jax
import jax.numpy as jnp
import numpy as np
import pytest

from probsolvers._dependence import Dependence, dependence

T = np.array([0.5, 2])
CASES = {
    "NONE": [lambda y: jnp.sin(T)],
    "AFFINE": [
        lambda y: np.outer(T, T) @ jnp.roll(y, 1) / T + 1,
        lambda y: jnp.where(T < 1, y, -jnp.stack([y[1], y.sum()])),
    ],
    "CONTINUOUS": [
        lambda y: y * y[::-1],
        lambda y: T / y,
        lambda y: jnp.minimum(y, 1.05),
        jax.nn.relu,
        jax.nn.softplus,
    ],
    "SWITCHING": [
        lambda y: jnp.where(y < 1, 1.0, 10),
        lambda y: jnp.heaviside(y, 0.0),
        lambda y: y % 1,
        lambda y: y.astype(int).astype(float),
        lambda y: jax.lax.cond(y[0] > 0, jnp.sin, jnp.cos, T),
        lambda y: jax.lax.map(jnp.sign, y),
    ],
}


@pytest.mark.quick
@pytest.mark.parametrize("name", CASES)
def test_the_kind_of_a_function(name):
    found = [dependence(fn, jnp.ones(2)) for fn in CASES[name]]
    assert found == [Dependence[name]] * len(found)
