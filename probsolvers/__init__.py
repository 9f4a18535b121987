"""Probabilistic ODE solvers that plug into Diffrax."""

from ._bidiagonal import BlockBidiagonalOperator, CyclicReduction, Thomas
from ._chunked.solvers import ChunkedEuler, ChunkedImplicitEuler
from ._filters.calibration import (
    AbstractCalibration,
    DynamicScale,
    FixedScale,
    MLEScale,
)
from ._filters.initialisation import (
    AbstractInitialisation,
    AutomaticInit,
    ForwardModeInit,
    RungeKuttaInit,
    TaylorModeInit,
)
from ._filters.iterated.solver import ParaIEKS
from ._filters.solvers import EK0, EK1, DiagonalEK1
from ._jacobian import (
    AbstractJacobian,
    AnalyticDiagonal,
    AnalyticJacobian,
    ForwardJacobian,
    ReverseJacobian,
)
from ._posterior.base import AbstractPosterior
from ._priors import AbstractPrior, IntegratedWiener
from ._solve import probsolve, smooth
from ._solve_on_grid import solve_on_grid
from ._terms import SecondOrderTerm

__all__ = [
    "EK0",
    "EK1",
    "AbstractCalibration",
    "AbstractInitialisation",
    "AbstractJacobian",
    "AbstractPosterior",
    "AbstractPrior",
    "AnalyticDiagonal",
    "AnalyticJacobian",
    "AutomaticInit",
    "BlockBidiagonalOperator",
    "ChunkedEuler",
    "ChunkedImplicitEuler",
    "CyclicReduction",
    "DiagonalEK1",
    "DynamicScale",
    "FixedScale",
    "ForwardJacobian",
    "ForwardModeInit",
    "IntegratedWiener",
    "MLEScale",
    "ParaIEKS",
    "ReverseJacobian",
    "RungeKuttaInit",
    "SecondOrderTerm",
    "TaylorModeInit",
    "Thomas",
    "probsolve",
    "smooth",
    "solve_on_grid",
]
