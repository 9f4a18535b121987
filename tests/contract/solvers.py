"""The solvers that the contract holds to the same tests. Each is one of `CONFIGS`."""

import dataclasses
import functools as ft
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import probsolvers as ps

from ..helpers import decay

# Every fixed-step solve of the matrix takes steps of about this length.
DT = 1 / 16
# Its noise is below the error allowed there, and far above rounding.
_MATRIX_SCALE = 0.01

# A solver, or a function of the flattened state's size and of the noise's `scale`.
Recipe = diffrax.AbstractSolver | Callable[[int, float], diffrax.AbstractSolver]


@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    name: str
    solver: Recipe
    # Any of "filter", "chunked", "randomised" and "explicit". They choose tests and
    # bounds for the whole class, so only its first entry gives them.
    groups: tuple[str, ...] = ()
    exhaustive: bool = False
    # Whether each equation is first multiplied by a mass matrix.
    mass: bool = False

    # The rest is only for the tests of the compatibility matrix.
    in_matrix: bool = True
    # What they run in place of `solver`.
    matrix_solver: Recipe | None = None
    # Rows that apply to its class, but not to this entry.
    without: tuple[str, ...] = ()
    # The error allowed on a problem of unit size, with steps of `DT`, and with
    # `controller()`.
    fixed_error: float = 3e-4
    adaptive_error: float = 2e-5
    tolerance: float = 1e-7

    def build(self, size, scale):
        return _build(self.solver, size, scale)

    def rewrite(self, term, y0):
        # Mixing the equations would give small components the rounding of large ones.
        return _with_mass(term, y0, _diagonal) if self.mass else term

    @ft.cached_property
    def example(self):
        return self.build(3, 0.0)

    @property
    def kind(self):
        """Its column of the matrix."""
        return type(self.example)

    def is_a(self, *kinds):
        return self.kind in kinds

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

    def build_for_matrix(self, size):
        return _build(self.matrix_solver or self.solver, size, _MATRIX_SCALE)

    def controller(self):
        return diffrax.PIDController(self.tolerance, self.tolerance)

    def solve(self, term, t0, t1, dt0, y0, args=None, *, wrap=None, **options):
        """The matrix's `diffeqsolve`: adaptive, unless given `dt0` or a controller."""
        solver = self.build_for_matrix(_size(y0))
        if dt0 is None:
            options.setdefault("stepsize_controller", self.controller())
        term = _with_mass(term, y0, jnp.tri) if self.mass else term
        solver = wrap(solver) if wrap else solver
        return diffrax.diffeqsolve(term, solver, t0, t1, dt0, y0, args, **options)


def _build(recipe, size, scale):
    return recipe if isinstance(recipe, diffrax.AbstractSolver) else recipe(size, scale)


def _size(y0):
    return sum(jnp.size(x) for x in jax.tree.leaves(y0))


def _diagonal(size):
    return np.diag(3.0 ** np.arange(size))


class _Weighted(eqx.Module):
    term: diffrax.AbstractTerm
    mass: jax.Array

    def __call__(self, t, y, args):
        with jax.numpy_dtype_promotion("standard"):
            slope = self.term.vf_prod(t, y, args, self.term.contr(0.0, 1.0))
            (flat, _), (_, unravel) = ravel_pytree(slope), ravel_pytree(y)
            return unravel(self.mass.astype(flat.dtype) @ flat)


def _with_mass(term, y0, build):
    """The same ODE, with both sides multiplied by a matrix."""
    if isinstance(term, diffrax.ControlTerm):
        return term
    mass = build(_size(y0))
    return ps.MassMatrixTerm(_Weighted(term, mass), mass)


def _randomised(kind, order):
    key = jax.random.key(0)
    return lambda size, scale: kind(order, key=key, scale=scale)


def _with_matrix_rate(size, scale):
    return ps.EK0(prior=ps.IntegratedOrnsteinUhlenbeck(-0.1 * np.tri(size)))


_extra = ft.partial(Config, exhaustive=True)
_off_matrix = ft.partial(_extra, in_matrix=False)
_MASS = dict(mass=True, without=("backsolve", "backsolve with a solver"))
_FIRST_ORDER = dict(fixed_error=3e-3, adaptive_error=1e-3, tolerance=1e-8)

CONFIGS = [
    Config("EK0", ps.EK0(), ("filter", "explicit")),
    Config("IteratedEK0", ps.IteratedEK0(), ("filter", "explicit")),
    Config("EK1", ps.EK1(), ("filter",), matrix_solver=ps.EK1(3)),
    Config(
        "DiagonalEK1", ps.DiagonalEK1(), ("filter",), matrix_solver=ps.DiagonalEK1(3)
    ),
    Config("BlockEK1", ps.BlockEK1(), ("filter",)),
    Config(
        "ParaIEKS",
        ps.ParaIEKS(3, window_size=8, parallel=False),
        matrix_solver=ps.ParaIEKS(2, window_size=8, parallel=False),
    ),
    Config("Radau", ps.Radau(), ("chunked",)),
    Config(
        "ChunkedImplicitEuler",
        ps.ChunkedImplicitEuler(8),
        ("chunked",),
        matrix_solver=ps.ChunkedImplicitEuler(),
        **_FIRST_ORDER,
    ),
    Config(
        "ChunkedEuler",
        ps.ChunkedEuler(8),
        ("chunked", "explicit"),
        matrix_solver=ps.ChunkedEuler(),
        **_FIRST_ORDER,
    ),
    Config(
        "Bashforth",
        _randomised(ps.ProbAdamsBashforth, 3),
        ("randomised", "explicit"),
        matrix_solver=_randomised(ps.ProbAdamsBashforth, 4),
    ),
    Config(
        "Moulton",
        _randomised(ps.ProbAdamsMoulton, 2),
        ("randomised",),
        matrix_solver=_randomised(ps.ProbAdamsMoulton, 3),
    ),
    _off_matrix("EK0(2)-per-dimension", ps.EK0(2, calibration=ps.DynamicScale(True))),
    _off_matrix("EK1(5)", ps.EK1(5)),
    _off_matrix("EK1-dynamic", ps.EK1(3, calibration=ps.DynamicScale())),
    _extra("matrix-rate", _with_matrix_rate, without=("backsolve",)),
    _extra(
        "Matern",
        ps.EK1(prior=ps.Matern(4.0)),
        matrix_solver=ps.EK1(3, prior=ps.Matern(4.0)),
    ),
    _extra("EK1-mass", ps.EK1(3), **_MASS),
    _extra(
        "chunked-mass",
        ps.ChunkedImplicitEuler(8),
        matrix_solver=ps.ChunkedImplicitEuler(),
        **_MASS,
        **_FIRST_ORDER,
    ),
    _extra("Radau-mass", ps.Radau(), **_MASS),
    _extra("Radau-chunks", ps.Radau(2, chunk_size=4)),
    _off_matrix("Radau5", ps.Radau(5)),
    _off_matrix("Radau-LU", ps.Radau(linear_solver=lx.LU())),
    _off_matrix("Moulton4", _randomised(ps.ProbAdamsMoulton, 4)),
]

# The independent answer, where there is no closed form.
REFERENCE = Config("Tsit5", diffrax.Tsit5(), tolerance=1e-11)

KINDS = tuple(dict.fromkeys(config.kind for config in CONFIGS))


def _group(name):
    return tuple(config.kind for config in CONFIGS if name in config.groups)


FILTERS = _group("filter")
CHUNKED = _group("chunked")
EULER = (ps.ChunkedImplicitEuler, ps.ChunkedEuler)
RANDOMISED = _group("randomised")
# These take no Jacobian.
EXPLICIT = _group("explicit")
GAUSSIAN = (*FILTERS, ps.ParaIEKS)


def each_solver(*kinds, default=None, quick=(), extras=True, drifting=True):
    """Parametrise `config` over the entries of these kinds, or over all.

    Those that `default` does not name are exhaustive. `extras=False` leaves out those
    that always are, and `drifting=False` those whose prior drifts. Pytest runs the
    tests of one entry together.
    """
    # A misspelt name would silently take a test out of CI.
    assert {*(default or ()), *quick} <= {config.name for config in CONFIGS}

    def marks(config):
        if config.exhaustive or (default is not None and config.name not in default):
            return [pytest.mark.exhaustive]
        return [pytest.mark.quick] * (config.name in quick)

    params = [
        pytest.param(config, id=config.name, marks=marks(config))
        for config in CONFIGS
        if (not kinds or config.is_a(*kinds))
        and (extras or not config.exhaustive)
        and (drifting or not config.drifts)
    ]
    return pytest.mark.parametrize("config", params, scope="session")
