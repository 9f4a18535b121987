"""The solvers that the cases, the properties and the classical problems run on."""

import dataclasses
import functools as ft
from collections.abc import Callable

import diffrax
import jax
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import decay
from .solvers import drifting, with_mass

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Configuration:
    name: str
    # From the size of the state, and the `scale` of a randomised solver.
    build: Callable[..., diffrax.AbstractSolver]
    exhaustive: bool = False
    # From a term and `y0`, to another term for the same equation.
    rewrite: Callable = lambda term, y0: term

    @ft.cached_property
    def example(self):
        return self.build(3, 0.0)

    def is_a(self, *kinds):
        return isinstance(self.example, kinds)

    @property
    def drifts(self):
        """Then the prior has units, and its mean is no polynomial."""
        prior = getattr(self.example, "prior", None)
        return not isinstance(prior, ps.IntegratedWiener | None)

    @property
    def order(self):
        return self.example.order(diffrax.ODETerm(decay))

    @property
    def sub_steps(self):
        """How many of the method's steps make one of Diffrax's."""
        solver = self.example
        return getattr(solver, "chunk_size", getattr(solver, "window_size", 1))

    @property
    def max_steps(self):
        """Enough for any case. A solve that cannot succeed takes them all."""
        return 1000 if self.is_a(ps.ParaIEKS) else 20_000

    def accuracy(self, tolerance):
        """The global error that goes with a tolerance on the local one."""
        return tolerance ** (self.order / (self.order + 1))


def _plain(solver):
    return lambda size, scale: solver


def _randomised(kind, order):
    return lambda size, scale: kind(order, key=KEY, scale=scale)


def _with_mass(term, y0):
    # Mixing the equations would give small components the rounding of large ones.
    return with_mass(term, y0, lambda size: np.diag(3.0 ** np.arange(size)))


def _extra(name, build, *rewrite):
    return Configuration(name, build, True, *rewrite)


CONFIGURATIONS = [
    Configuration("EK0", _plain(ps.EK0())),
    Configuration("EK1", _plain(ps.EK1())),
    Configuration("DiagonalEK1", _plain(ps.DiagonalEK1())),
    Configuration("ParaIEKS", _plain(ps.ParaIEKS(3, window_size=8, parallel=False))),
    Configuration("ChunkedImplicitEuler", _plain(ps.ChunkedImplicitEuler(8))),
    Configuration("ChunkedEuler", _plain(ps.ChunkedEuler(8))),
    Configuration("Bashforth3", _randomised(ps.ProbAdamsBashforth, 3)),
    Configuration("Moulton2", _randomised(ps.ProbAdamsMoulton, 2)),
    _extra(
        "EK0(2)-per-dimension", _plain(ps.EK0(2, calibration=ps.DynamicScale(True)))
    ),
    _extra("EK0(4)-MLE", _plain(ps.EK0(4, calibration=ps.MLEScale()))),
    _extra("EK1(5)", _plain(ps.EK1(5))),
    _extra("EK0-matched", _plain(ps.EK0(calibration=ps.ErrorMatchedScale()))),
    _extra("EK1-matched", _plain(ps.EK1(3, calibration=ps.ErrorMatchedScale()))),
    _extra("matrix-rate", lambda size, scale: ps.EK0(prior=drifting(size))),
    _extra("Matern", _plain(ps.EK1(prior=ps.Matern(4.0)))),
    _extra("EK1-mass", _plain(ps.EK1(3)), _with_mass),
    _extra("chunked-mass", _plain(ps.ChunkedImplicitEuler(8)), _with_mass),
    _extra("Moulton4", _randomised(ps.ProbAdamsMoulton, 4)),
]

FILTERS = (ps.EK0, ps.EK1, ps.DiagonalEK1)
GAUSSIAN = (*FILTERS, ps.ParaIEKS)
CHUNKED = (ps.ChunkedImplicitEuler, ps.ChunkedEuler)
RANDOMISED = (ps.ProbAdamsBashforth, ps.ProbAdamsMoulton)
EXPLICIT = (ps.EK0, ps.ChunkedEuler, ps.ProbAdamsBashforth)


def each_solver(*kinds, default=None, quick=(), extras=True, drifting=True):
    """Parametrise `config` over the configurations of these kinds, or over all.

    Those that `default` does not name are exhaustive. `extras=False` leaves out those
    that always are, and `drifting=False` those whose prior drifts. Pytest runs the
    tests of one configuration together.
    """

    def marks(config):
        if config.exhaustive or (default is not None and config.name not in default):
            return [pytest.mark.exhaustive]
        return [pytest.mark.quick] * (config.name in quick)

    params = [
        pytest.param(config, id=config.name, marks=marks(config))
        for config in CONFIGURATIONS
        if (not kinds or config.is_a(*kinds))
        and (extras or not config.exhaustive)
        and (drifting or not config.drifts)
    ]
    return pytest.mark.parametrize("config", params, scope="session")
