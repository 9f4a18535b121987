"""Probabilistic and parallel-in-time ODE solvers that plug into Diffrax."""

from ._adams.noise import AbstractNoise, IsotropicNoise, JacobianNoise
from ._adams.samplers import (
    AbstractSampler,
    ExactSampler,
    GaussianSampler,
    LinearisedSampler,
)
from ._adams.solvers import ProbAdamsBashforth, ProbAdamsMoulton
from ._adapter.terms import MassMatrixTerm, SecondOrderTerm
from ._adapter.uncertain import Uncertain
from ._apply_reset import apply_reset
from ._assimilate import assimilate
from ._bidiagonal import BlockBidiagonalOperator, CyclicReduction, Thomas
from ._chunked.radau import Radau
from ._chunked.solvers import ChunkedEuler, ChunkedImplicitEuler
from ._filter.calibration import (
    AbstractCalibration,
    DynamicScale,
    ErrorMatchedScale,
    FixedScale,
    MLEScale,
)
from ._filter_solvers.filters import EK0, EK1, BlockEK1, DiagonalEK1, IteratedEK0
from ._filter_solvers.iterated import ParaIEKS
from ._implicit.jacobian import (
    AbstractJacobian,
    AnalyticDiagonal,
    AnalyticJacobian,
    ForwardJacobian,
    ReverseJacobian,
)
from ._model.initialisation import (
    AbstractInitialisation,
    AutomaticInit,
    ForwardModeInit,
    RungeKuttaInit,
    TaylorModeInit,
)
from ._posterior.base import AbstractPosterior, AbstractProbabilisticSolver
from ._priors import (
    AbstractPrior,
    IntegratedOrnsteinUhlenbeck,
    IntegratedWiener,
    Matern,
)
from ._randomised.fit import fit_scale
from ._randomised.perturbed import Perturbed
from ._resets.solver import WithResets
from ._solve import probsolve, smooth
from ._solve_on_grid import solve_on_grid
from ._storage import load, save
from ._uncertainty.propagation import CubaturePropagation, LinearPropagation

__all__ = [
    "AbstractCalibration",
    "AbstractInitialisation",
    "AbstractJacobian",
    "AbstractNoise",
    "AbstractPosterior",
    "AbstractPrior",
    "AbstractProbabilisticSolver",
    "AbstractSampler",
    "AnalyticDiagonal",
    "AnalyticJacobian",
    "AutomaticInit",
    "BlockBidiagonalOperator",
    "BlockEK1",
    "ChunkedEuler",
    "ChunkedImplicitEuler",
    "CubaturePropagation",
    "CyclicReduction",
    "DiagonalEK1",
    "DynamicScale",
    "EK0",
    "EK1",
    "ErrorMatchedScale",
    "ExactSampler",
    "FixedScale",
    "ForwardJacobian",
    "ForwardModeInit",
    "GaussianSampler",
    "IntegratedOrnsteinUhlenbeck",
    "IntegratedWiener",
    "IsotropicNoise",
    "IteratedEK0",
    "JacobianNoise",
    "LinearPropagation",
    "LinearisedSampler",
    "MLEScale",
    "MassMatrixTerm",
    "Matern",
    "ParaIEKS",
    "Perturbed",
    "ProbAdamsBashforth",
    "ProbAdamsMoulton",
    "Radau",
    "ReverseJacobian",
    "RungeKuttaInit",
    "SecondOrderTerm",
    "TaylorModeInit",
    "Thomas",
    "Uncertain",
    "WithResets",
    "apply_reset",
    "assimilate",
    "fit_scale",
    "load",
    "probsolve",
    "save",
    "smooth",
    "solve_on_grid",
]
