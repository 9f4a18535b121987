"""One step of each reference method, beside a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from probsolvers._collocation.matrix import Dense
from probsolvers._tracing import closed
from probsolvers._uncertainty.dop853 import DOP853
from probsolvers._uncertainty.method import Interval, Tolerance, taylor_coefficients
from probsolvers._uncertainty.radau import RadauReference

INPUTS = (np.float64(0), np.ones(1))


def field(t, y):
    return jnp.cos(t) * y**2


def radau(stages):
    jacobian = closed(lambda t, y: jax.jacfwd(field, 1)(t, y)[None], *INPUTS)
    return RadauReference(closed(field, *INPUTS), Dense(jacobian), None, stages)


@pytest.mark.quick
@pytest.mark.parametrize(
    "build, order_inside",
    [(lambda: DOP853(closed(field, *INPUTS)), 7), (lambda: radau(5), 5)],
    ids=["DOP853", "Radau"],
)
def test_the_polynomial_has_its_order_and_the_estimate_its_size(build, order_inside):
    method, fractions = build(), np.linspace(0, 1, 21)

    @jax.jit
    def step(end):
        tolerance = Tolerance(jnp.zeros(1), jnp.full(1, 1e-13))
        proposal = method.propose(Interval(0 * end, end), jnp.ones(1), tolerance)
        at = jax.vmap(
            lambda x: taylor_coefficients(proposal.differences, method.nodes, x, 1)
        )
        return at(fractions)[0][:, 0], 1e-13 * proposal.error[0]

    errors = []
    for end in (0.1, 0.05, -0.05):
        values, estimate = step(jnp.array(end))
        errors.append(np.abs(values - 1 / (1 - np.sin(end * fractions))).max())
        assert 0.3 < estimate / errors[-1] < 100
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order_inside + 1, abs=0.5)


@pytest.mark.parametrize("power", [0, 1], ids=["jump", "kink"])
def test_no_place_of_a_kink_hides_it_from_the_estimate(power):
    @jax.jit
    @jax.vmap
    def step(place):
        ramp = lambda t, y: jnp.where(t > place, (t - place) ** power, 0)[None]  # noqa: E731
        interval = Interval(jnp.zeros(()), jnp.ones(()))
        proposal = DOP853(closed(ramp, *INPUTS)).propose(
            interval, jnp.zeros(1), Tolerance(jnp.zeros(1), jnp.ones(1))
        )
        return proposal.differences[1, 0], proposal.error[0]

    places = np.linspace(0.0005, 0.9995, 1000)
    ends, estimates = step(places)
    exact = (1 - places) ** (power + 1) / (power + 1)
    assert np.all(np.abs(ends - exact) < 3 * estimates)
