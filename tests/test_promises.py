"""What users may rely on in every later release."""

import inspect
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import plot, problems

from .helpers import assert_close, decay, probsolve

# Written by the first release. Never write these again: migrate them.
STORED = Path(__file__).parent / "stored"
SOLVERS = {
    "isotropic": lambda: ps.EK0(2),
    "diagonal": lambda: ps.DiagonalEK1(2, calibration=ps.MLEScale(True)),
    "dense": lambda: ps.EK1(2, calibration=ps.FixedScale(1.0)),
    "dense_large": lambda: ps.EK1(2),
}


def posterior_of(name, y0):
    size = 9 if name == "dense_large" else 2
    y0 = y0 * jnp.arange(1.0, size + 1)
    return probsolve(decay, SOLVERS[name](), y0, dt0=0.25, ts=[0.4, 1.0]).posterior


@pytest.mark.parametrize("name", SOLVERS)
def test_a_stored_posterior_opens(name):
    loaded = eqx.tree_deserialise_leaves(
        STORED / f"{name}.eqx", posterior_of(name, 5.0)
    )

    def summary(x):
        likelihood = x.log_likelihood(x.mean + 1e-3, noise_std=1e-3)
        return x.ts, x.mean, x.std, x.output_scale, x.derivative(2).mean, likelihood

    assert_close(summary(loaded), summary(posterior_of(name, 1.0)), rtol=1e-9)


@pytest.mark.quick
def test_a_stored_solver_opens():
    loaded = eqx.tree_deserialise_leaves(STORED / "solver.eqx", SOLVERS["dense"]())
    assert_close(jax.tree.leaves(loaded), [np.array(2.5)])


def grid_solvers(x):
    grid = jnp.array([0, x, 3 * x])
    return [
        ps.ChunkedImplicitEuler(grid=grid, rtol=x / 10, atol=x / 100),
        ps.ChunkedEuler(grid=2 * grid),
        ps.ParaIEKS(grid=3 * grid, calibration=ps.FixedScale(x)),
    ]


def test_stored_grid_solvers_open():
    loaded = eqx.tree_deserialise_leaves(STORED / "grid_solvers.eqx", grid_solvers(1.0))
    assert eqx.tree_equal(loaded, grid_solvers(0.5))


FILTER_OPTIONS = (
    "num_derivatives, *, prior, calibration, initialisation, check_divergence"
)
SIGNATURES = {
    "EK0": FILTER_OPTIONS,
    "EK1": f"{FILTER_OPTIONS}, jacobian, max_covariance_size",
    "DiagonalEK1": f"{FILTER_OPTIONS}, jacobian",
    "DynamicScale": "per_dimension, *, exact_gradient",
    "MLEScale": "per_dimension",
    "FixedScale": "scale",
    "AnalyticJacobian": "fn",
    "AnalyticDiagonal": "fn",
    "SecondOrderTerm": "fn",
    "ChunkedImplicitEuler": "chunk_size, *, grid, linear_solver, rtol, atol, jacobian",
    "ChunkedEuler": "chunk_size, *, grid, linear_solver, jacobian",
    "BlockBidiagonalOperator": "diagonal, off_diagonal, *, upper",
    "CyclicReduction": "levels",
    "solve_on_grid": "terms, solver, grid, y0, args, *, throw",
    "ParaIEKS": "num_derivatives, *, window_size, grid, max_iterations, fallback, "
    "calibration, jacobian, constant_scale, parallel, mesh, initialisation, "
    "check_divergence, max_covariance_size",
    "ProbAdamsBashforth": "order, *, key, scale, check_divergence",
    "ProbAdamsMoulton": "order, *, key, scale, noise, sampler, jacobian, "
    "check_divergence",
    "ExactSampler": "*, num_proposals",
    "fit_scale": "terms, solver, t0, t1, dt0, y0, args, *, num_samples",
    "smooth": "sol, ts, *, parallel",
    "probsolve": "terms, solver, t0, t1, dt0, y0, args, *, saveat, "
    "stepsize_controller, adjoint, event, max_steps, throw, progress_meter, "
    "solver_state, controller_state, made_jump, num_samples",
}
OTHER_NAMES = """AbstractCalibration AbstractInitialisation AbstractJacobian
    AbstractPosterior AbstractPrior AutomaticInit ForwardJacobian ForwardModeInit
    IntegratedWiener ReverseJacobian RungeKuttaInit TaylorModeInit
    Thomas AbstractNoise AbstractSampler GaussianSampler IsotropicNoise JacobianNoise
    LinearisedSampler""".split()


@pytest.mark.quick
def test_public_names_and_signatures():
    assert set(ps.__all__) == {*SIGNATURES, *OTHER_NAMES}
    assert plot.__all__ == ["phase", "trajectory"]
    assert len(problems.__all__) == 13
    for name, expected in SIGNATURES.items():
        parameters = inspect.signature(getattr(ps, name)).parameters.values()
        bare = [inspect.Parameter(x.name, x.kind) for x in parameters]
        assert str(inspect.Signature(bare)) == f"({expected})"
