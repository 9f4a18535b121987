"""Probabilistic ODE solvers that plug into Diffrax."""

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
    "DiagonalEK1",
    "DynamicScale",
    "FixedScale",
    "ForwardJacobian",
    "ForwardModeInit",
    "IntegratedWiener",
    "MLEScale",
    "ReverseJacobian",
    "RungeKuttaInit",
    "SecondOrderTerm",
    "TaylorModeInit",
    "probsolve",
    "smooth",
]
