import io

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import decay, probsolve, solve
from .common import KEY, build

pytestmark = pytest.mark.quick
KINDS = [ps.ProbAdamsBashforth, ps.ProbAdamsMoulton]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options, message",
    [
        (dict(order=0), "`order` must be between 1 and 5"),
        (dict(order=6), "`order` must be between 1 and 5"),
        (dict(order=2.0), "`order` must be a Python integer"),
        (dict(key=None), r"`key` must be .* `key=jax.random.key\(0\)`"),
        (dict(key=0), "`key` must be a JAX random key"),
        (dict(key=np.ones(2)), "`key` must be a JAX random key"),
        (dict(key=jax.random.split(KEY, 3)), "`key` must be one key.*`probsolve`"),
        (dict(scale=-1), "`scale` must be"),
        (dict(scale=np.nan), "`scale` must be"),
        (dict(scale=np.ones(2)), "`scale` must be"),
        (dict(scale="1"), "`scale` must be"),
        (dict(check_divergence=None), "`check_divergence`"),
    ],
)
def test_a_bad_argument_is_named(kind, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(**(dict(order=2, key=KEY) | options))


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_key_is_named(kind):
    with pytest.raises(TypeError, match="`key` must be a JAX random key"):
        kind(2)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(noise=ps.JacobianNoise), "`noise` must be an instance"),
        (dict(sampler="exact"), "`sampler` must be"),
        (dict(jacobian=decay), "`jacobian` must be"),
        (dict(jacobian=ps.AnalyticDiagonal(decay)), "full Jacobian"),
    ],
)
def test_a_bad_part_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build("AM2", **options)


def test_the_number_of_proposals_is_checked():
    with pytest.raises(ValueError, match="`num_proposals` must be at least 1"):
        ps.ExactSampler(num_proposals=0)


def test_only_odes_are_taken():
    path = diffrax.VirtualBrownianTree(0, 1, 0.1, (), KEY)
    with pytest.warns(match="Itô"), pytest.raises(ValueError, match="SDE"):
        solve(diffrax.ControlTerm(decay, path), build("AB1"), 1.0, dt0=0.1)


@pytest.mark.parametrize(
    "solver, options, message",
    [
        (ps.EK0(), dict(num_samples=8), "`EK0` has none"),
        (build("AB1"), dict(num_samples=1), "`num_samples` must be at least 2"),
        (build("AB1"), dict(num_samples=8.0), "`num_samples` must be a Python integer"),
        (build("AB1"), dict(saveat=diffrax.SaveAt(steps=True)), "its own times"),
        (diffrax.HalfSolver(build("AB1")), {}, "Pass the bare solver"),
    ],
)
def test_probsolve_refuses(solver, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        probsolve(decay, solver, 1.0, **options)


@pytest.mark.parametrize("method", ["AB2", "AM2 exact"])
def test_a_solver_is_stored_as_its_key_data_and_scale(method):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, build(method, 2.5, jax.random.key(7)))
    file.seek(0)
    assert np.load(file).tolist() == [0, 7] and np.load(file) == 2.5 and not file.read()
    file.seek(0)
    loaded = eqx.tree_deserialise_leaves(file, build(method))
    assert eqx.tree_equal(loaded, build(method, 2.5, jax.random.key(7)))
