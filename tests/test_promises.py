"""What users may rely on in every later release."""

import dataclasses
import inspect
import io
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import plot, problems

from . import oracles
from .helpers import assert_close, decay, probsolve, solve

# Written by the first release, but for `version_2.eqx`. Never write these again:
# convert them in `load`.
STORED = Path(__file__).parent / "stored"
SOLVERS = {
    "isotropic": lambda: ps.EK0(2),
    "diagonal": lambda: ps.DiagonalEK1(2, calibration=ps.MLEScale(True)),
    "dense": lambda: ps.EK1(2, calibration=ps.FixedScale(1.0)),
    "dense_large": lambda: ps.EK1(2),
    "matched": lambda: ps.EK0(2, calibration=ps.ErrorMatchedScale()),
}


def posterior_of(name, y0, **changes):
    size = 9 if name == "dense_large" else 2
    y0 = y0 * jnp.arange(1.0, size + 1)
    solver = dataclasses.replace(SOLVERS[name](), **changes)
    return probsolve(decay, solver, y0, dt0=0.25, ts=[0.4, 1.0]).posterior


def round_trip(tree, like):
    file = io.BytesIO()
    ps.save(file, tree)
    file.seek(0)
    return ps.load(file, like)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_stored_posterior_opens(name):
    like = eqx.filter_eval_shape(posterior_of, name, 5.0)
    loaded = ps.load(STORED / f"{name}.eqx", like)

    def summary(x):
        likelihood = x.log_likelihood(x.mean + 1e-3, noise_std=1e-3)
        return x.ts, x.mean, x.std, x.output_scale, x.derivative(2).mean, likelihood

    if name == "matched":
        # A fresh solve has another `std`, so these are the first release's values.
        expected = ps.load(STORED / "matched_summary.eqx", summary(loaded))
        exact = np.exp(-np.array([[0.4], [1.0]])) * np.array([1.0, 2.0])
        assert_close(loaded.error, exact - loaded.mean, rtol=1e-2)
    elif name in ("isotropic", "dense_large"):
        # That was the default.
        expected = summary(posterior_of(name, 1.0, calibration=ps.DynamicScale()))
    else:
        expected = summary(posterior_of(name, 1.0))
    assert_close(summary(loaded), expected, rtol=1e-9)
    assert_close(summary(round_trip(loaded, like)), summary(loaded))
    assert signature(loaded.sample) == "key, shape=()"
    assert signature(loaded.log_likelihood) == (
        "data, *, noise_std, observe=None, max_iterations=100, throw=None"
    )
    assert signature(loaded.derivative) == "k"


ITERATED = ps.ParaIEKS(2, window_size=2, parallel=False, fallback=False)
ITERATED_POSTERIORS = {
    "iterated": lambda: probsolve(decay, ITERATED, 1.0, dt0=0.5, ts=[0.5, 1.0]),
    "iterated_on_grid": lambda: ps.solve_on_grid(
        diffrax.ODETerm(decay), ITERATED, np.linspace(0, 1, 5), 1.0
    ),
}


@pytest.mark.parametrize("name", ITERATED_POSTERIORS)
def test_a_stored_iterated_posterior_opens(name):
    like = eqx.filter_eval_shape(lambda: ITERATED_POSTERIORS[name]().posterior)
    loaded = ps.load(STORED / f"{name}.eqx", like)
    ode = oracles.AffineODE(-np.eye(1), np.zeros(1), np.ones(1))
    grid = np.linspace(0, 1, 5)
    filtered = oracles.textbook_filter(ode, grid, 2, jacobian="full", scale="mle")
    mean, root = oracles.dense_joint(filtered, np.asarray(loaded.ts)).state(0, 1)
    assert loaded.ts[-1] == 1
    assert_close(loaded.mean, mean[:, 0], rtol=1e-9)
    assert_close(loaded.std, np.linalg.norm(root[:, 0], axis=-1), atol=1e-12)
    data = mean + 1e-3
    expected = oracles.dense_log_likelihood(mean, root, data, 1e-3)
    assert_close(loaded.log_likelihood(data[:, 0], noise_std=1e-3), expected, rtol=1e-8)


def ensemble_of(y0):
    solver = ps.ProbAdamsBashforth(1, key=jax.random.key(0), scale=0.1)
    y0 = {"a": jnp.asarray(y0), "b": y0 * jnp.array([2.0, 3.0])}
    return probsolve(
        decay, solver, y0, dt0=0.25, ts=[0.4, 1.0], num_samples=4
    ).posterior


def test_a_stored_ensemble_opens():
    fresh, like = ensemble_of(1.0), ensemble_of(5.0)
    loaded = ps.load(STORED / "ensemble.eqx", like)

    def summary(x):
        return x.ts, x.sample_ts, x.samples, x.mean, x.std

    assert_close(summary(loaded), summary(fresh), rtol=1e-9)
    assert_close(summary(round_trip(fresh, like)), summary(fresh))
    assert signature(loaded.sample) == "key, shape=()"


def backwards(solver, t0, y0, **options):
    saveat = diffrax.SaveAt(t1=True, dense=True, solver_state=True)
    span = dict(t0=t0, t1=t0 - 0.5, dt0=-0.125, max_steps=4)
    return solve(decay, solver, y0, saveat=saveat, **span, **options)


def test_stored_solutions_open_and_resume():
    solvers = [ps.EK0(2), ps.ChunkedEuler(2)]
    like = eqx.filter_eval_shape(lambda: [backwards(x, 1.0, 1.0) for x in solvers])
    filtered, chunked = ps.load(STORED / "solutions.eqx", like)
    assert_close(chunked.evaluate(0.875), (1 + 1 / 16) ** 2, rtol=1e-12)
    state = filtered.solver_state
    resumed = backwards(solvers[0], 0.5, filtered.ys[0], solver_state=state)
    assert_close(resumed.ys[0], np.e, rtol=1e-3)


@pytest.mark.quick
def test_a_stored_solver_opens():
    loaded = ps.load(STORED / "solver.eqx", SOLVERS["dense"]())
    assert_close(jax.tree.leaves(loaded), [np.array(2.5)])


def grid_solvers(x):
    grid = jnp.array([0, x, 3 * x])
    return [
        ps.ChunkedImplicitEuler(grid=grid, rtol=x / 10, atol=x / 100),
        ps.ChunkedEuler(grid=2 * grid),
        ps.ParaIEKS(grid=3 * grid, calibration=ps.FixedScale(x)),
    ]


def test_stored_grid_solvers_open():
    loaded = ps.load(STORED / "grid_solvers.eqx", grid_solvers(1.0))
    assert eqx.tree_equal(loaded, grid_solvers(0.5))


def randomised_solvers(x):
    key = jax.random.key(int(10 * x))
    parts = dict(noise=ps.JacobianNoise(), sampler=ps.ExactSampler())
    return [
        ps.ProbAdamsBashforth(3, key=key, scale=x),
        ps.ProbAdamsMoulton(2, key=jax.random.fold_in(key, 1), scale=2 * x),
        ps.ProbAdamsMoulton(1, key=key, scale=3 * x, **parts),
    ]


def diagonal_filters(x):
    return [
        ps.EK0(calibration=ps.FixedScale(x)),
        ps.DiagonalEK1(calibration=ps.FixedScale(np.array([2 * x, 3 * x]))),
    ]


def drifting_filters(x):
    return [
        ps.EK0(prior=ps.IntegratedOrnsteinUhlenbeck(x * np.array([[1, 2], [3, 4]]))),
        ps.EK1(prior=ps.Matern(x), calibration=ps.FixedScale(2 * x)),
    ]


@pytest.mark.quick
@pytest.mark.parametrize(
    "build", [randomised_solvers, diagonal_filters, drifting_filters]
)
def test_other_stored_solvers_open(build):
    loaded = ps.load(STORED / f"{build.__name__}.eqx", build(1.0))
    assert eqx.tree_equal(loaded, build(0.5))


@pytest.mark.quick
def test_every_solver_makes_the_round_trip():
    def every_solver(x):
        dense = ps.EK1(calibration=ps.FixedScale(x))
        perturbed = ps.Perturbed(diffrax.Heun(), key=jax.random.key(0), scale=x)
        others = [*diagonal_filters(x), *grid_solvers(x), *randomised_solvers(x)]
        iterated = ps.IteratedEK0(calibration=ps.FixedScale(x))
        dosed = ps.WithResets(diffrax.Heun(), decay, [x])
        stiff = [ps.Radau(rtol=x / 10), ps.BlockEK1(calibration=ps.FixedScale(x))]
        return [dense, iterated, perturbed, dosed, *stiff, *others]

    exported = [getattr(ps, name) for name in ps.__all__]
    kinds = {x for x in exported if diffrax.AbstractSolver in getattr(x, "__mro__", ())}
    kinds.remove(ps.AbstractProbabilisticSolver)
    assert set(map(type, every_solver(1.0))) == kinds
    for solver, like in zip(every_solver(0.5), every_solver(1.0), strict=True):
        assert not eqx.tree_equal(like, solver)
        assert eqx.tree_equal(round_trip(solver, like), solver)


FILTER_OPTIONS = (
    "*, prior=IntegratedWiener(), calibration=ErrorMatchedScale(), "
    "initialisation=AutomaticInit(), check_divergence=True"
)
JACOBIAN = "jacobian=ForwardJacobian()"
LIMIT = "max_covariance_size=2048"
CHUNK_OPTIONS = "chunk_size=32, *, grid=None, linear_solver=Thomas()"
SIGNATURES = {
    "EK0": f"num_derivatives=3, {FILTER_OPTIONS}, {LIMIT}",
    "IteratedEK0": "num_derivatives=4, *, iterations=2, "
    "calibration=ErrorMatchedScale(hold_on_equal_steps=True), "
    "prior=IntegratedWiener(), "
    f"initialisation=AutomaticInit(), check_divergence=True, {LIMIT}",
    "EK1": f"num_derivatives=4, {FILTER_OPTIONS}, {JACOBIAN}, {LIMIT}",
    "DiagonalEK1": f"num_derivatives=4, {FILTER_OPTIONS}, {JACOBIAN}, {LIMIT}",
    "BlockEK1": "num_derivatives=3, *, "
    f"calibration=ErrorMatchedScale(hold_on_equal_steps=True), {JACOBIAN}, "
    "prior=IntegratedWiener(), initialisation=AutomaticInit(), check_divergence=True, "
    f"max_state_size=2048, {LIMIT}",
    "Radau": "stages=3, *, chunk_size=1, grid=None, linear_solver=Thomas(), "
    f"rtol=None, atol=None, {JACOBIAN}",
    "DynamicScale": "per_dimension=False, *, exact_gradient=False",
    "ErrorMatchedScale": "*, exact_gradient=False, hold_on_equal_steps=False",
    "IntegratedOrnsteinUhlenbeck": "rate",
    "Matern": "lengthscale",
    "MassMatrixTerm": "fn, mass",
    "MLEScale": "per_dimension=False, *, exact_gradient=False",
    "FixedScale": "scale, *, exact_gradient=False",
    "AnalyticJacobian": "fn",
    "AnalyticDiagonal": "fn",
    "SecondOrderTerm": "fn",
    "ChunkedImplicitEuler": f"{CHUNK_OPTIONS}, rtol=None, atol=None, {JACOBIAN}",
    "ChunkedEuler": f"{CHUNK_OPTIONS}, {JACOBIAN}",
    "BlockBidiagonalOperator": "diagonal, off_diagonal, *, upper=False",
    "CyclicReduction": "levels=None",
    "solve_on_grid": "terms, solver, grid, y0, args=None, *, throw=True",
    "ParaIEKS": "num_derivatives=4, *, window_size=64, grid=None, max_iterations=20, "
    f"fallback=True, calibration=ErrorMatchedScale(), {JACOBIAN}, constant_scale=True, "
    "parallel=True, mesh=None, initialisation=AutomaticInit(), "
    "check_divergence=True, max_covariance_size=256",
    "ProbAdamsBashforth": "order, *, key=None, scale=None, check_divergence=True",
    "ProbAdamsMoulton": "order, *, key=None, scale=None, noise=IsotropicNoise(), "
    f"sampler=GaussianSampler(), {JACOBIAN}, check_divergence=True",
    "Perturbed": "solver, *, key, scale=None",
    "save": "path, tree",
    "load": "path, like",
    "ExactSampler": "*, num_proposals=5",
    "fit_scale": "terms, solver, t0, t1, dt0, y0, args=None, *, num_samples=128",
    "smooth": "sol, ts, *, parallel=False",
    "probsolve": "terms, solver, t0, t1, dt0, y0, args=None, *, "
    "saveat=SaveAt(t1=True), stepsize_controller=ConstantStepSize(), "
    "adjoint=RecursiveCheckpointAdjoint(), event=None, max_steps=4096, throw=True, "
    "progress_meter=NoProgressMeter(), solver_state=None, controller_state=None, "
    "made_jump=None, num_samples=None, propagation=None",
    "assimilate": "terms, solver, t0, t1, dt0, y0, args=None, *, ts, data, noise_std, "
    "observe=None, saveat=None, stepsize_controller=ConstantStepSize(), "
    "adjoint=RecursiveCheckpointAdjoint(), max_steps=4096, throw=True, "
    "progress_meter=NoProgressMeter(), propagation=None",
    "Uncertain": "mean, *, std=None, cov=None",
    "LinearPropagation": "",
    "CubaturePropagation": "*, num_points=512",
    "WithResets": "solver, fn, ts",
    "apply_reset": "fn, sol, args=None, event=None",
}
OTHER_NAMES = """AbstractCalibration AbstractInitialisation AbstractJacobian
    AbstractPosterior AbstractPrior AutomaticInit ForwardJacobian ForwardModeInit
    IntegratedWiener ReverseJacobian RungeKuttaInit TaylorModeInit
    Thomas AbstractNoise AbstractSampler GaussianSampler IsotropicNoise JacobianNoise
    LinearisedSampler AbstractProbabilisticSolver""".split()
PLOT_OPTIONS = "labels=None, num_std=2.0, num_samples=0, key=None, data=None"
PLOTS = {
    "phase": f"posterior, *, ax=None, components=(0, 1), {PLOT_OPTIONS}",
    "trajectory": f"posterior, *, ax=None, components=None, {PLOT_OPTIONS}, "
    "data_ts=None",
}
PROBLEMS = {
    "brusselator": "*, num_points=32",
    "chaboche": "*, num_units=2, amplitude=10.0",
    "fitzhugh_nagumo": "",
    "logistic": "",
    "lotka_volterra": "",
    "neural": "*, num_units=2, period=0.3",
    "neurons": "*, num_units=2, current=1.0",
    "pleiades": "*, second_order=False",
    "rigid_body": "",
    "springs": "*, num_units=2, period=0.3",
    "three_body": "*, second_order=False",
    "van_der_pol": "*, mu=1000.0, second_order=False",
}


class AsWritten(str):
    __repr__ = str.__str__


def as_written(default):
    """A default that is a module, as the call that builds it."""
    if not isinstance(default, eqx.Module):
        return default
    flags = {diffrax.SaveAt: "t1", ps.ErrorMatchedScale: "hold_on_equal_steps"}
    options = {flags[type(default)]: True} if type(default) in flags else {}
    options = {k: v for k, v in options.items() if getattr(default, k, True)}
    assert eqx.tree_equal(default, type(default)(**options))
    listed = ", ".join(f"{name}={value}" for name, value in options.items())
    return AsWritten(f"{type(default).__name__}({listed})")


def signature(fn):
    parameters = [
        inspect.Parameter(x.name, x.kind, default=as_written(x.default))
        for x in inspect.signature(fn).parameters.values()
    ]
    return str(inspect.Signature(parameters))[1:-1]


@pytest.mark.quick
@pytest.mark.parametrize(
    "module, signatures, others",
    [
        (ps, SIGNATURES, OTHER_NAMES),
        (plot, PLOTS, []),
        (problems, PROBLEMS, ["Problem"]),
    ],
    ids=["probsolvers", "plot", "problems"],
)
def test_public_names_signatures_and_defaults(module, signatures, others):
    assert set(module.__all__) == {*signatures, *others}
    assert {name: signature(getattr(module, name)) for name in signatures} == signatures
