"""One backward Euler step of y' = −y³, with noise large enough to feel the curve."""

import functools as ft

import jax
import numpy as np
import pytest
import scipy.integrate

from probsolvers._adams.equation import signed_log_determinant

from ..helpers import assert_close, probsolve
from .common import build, fixed, none_succeeds

NUM_DRAWS = 40_000
# Three standard errors.
SAMPLING_ERROR = 3 * 0.31 / np.sqrt(NUM_DRAWS)


def by_quadrature():
    z = np.linspace(-3, 3, 6001)
    density = np.exp(-(((z - 1) / 0.5 + z**3) ** 2) / 2)
    mass, first, second = (
        scipy.integrate.simpson(density * z**k, x=z) for k in range(3)
    )
    return np.array([first / mass, np.sqrt(second / mass - (first / mass) ** 2)])


@ft.cache
def sampled(method):
    solver, options = build(method, 0.5**-0.5), dict(num_samples=NUM_DRAWS, dt0=0.5)
    sol = probsolve(lambda t, y, args: -(y**3), solver, 1.0, t1=0.5, **options)
    return np.array([sol.posterior.mean[0], sol.posterior.std[0]])


def test_the_exact_sampler_has_the_moments_of_the_density():
    assert_close(by_quadrature(), np.array([0.63984, 0.30923]), atol=1e-5)
    assert_close(sampled("AM1 exact"), by_quadrature(), atol=SAMPLING_ERROR)


def test_the_gaussian_sampler_has_those_of_the_tangent_instead():
    root = np.roots([0.5, 0, 1, -1])[-1].real
    tangent = np.array([root, 0.5 / (1 + 1.5 * root**2)])
    assert_close(sampled("AM1"), tangent, atol=SAMPLING_ERROR)
    assert np.all(np.abs(sampled("AM1") - by_quadrature()) > 8 * SAMPLING_ERROR)


def test_the_exact_sampler_fails_where_its_proposals_have_no_root():
    assert none_succeeds(fixed("AM2 exact", "square", 0.1, dt0=0.1, scale=1e4))


@pytest.mark.parametrize("size", [1, 2, 3, 7, 21])
def test_determinants_against_numpy(size):
    matrices = np.random.default_rng(size).normal(size=(20, size, size))
    found = jax.jit(jax.vmap(signed_log_determinant))(matrices)
    assert_close(tuple(found), tuple(np.linalg.slogdet(matrices)), atol=1e-12)
