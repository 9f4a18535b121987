"""The solver configurations that the contract holds to the same tests."""

import dataclasses
import functools as ft
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import probsolvers as ps

# Every fixed-step solve takes steps of about this length.
DT = 1 / 16


@dataclasses.dataclass(frozen=True)
class Config:
    name: str
    # From the size of the flattened state.
    build: Callable[[int], diffrax.AbstractSolver]
    # The error allowed on a problem of unit size, with steps of `DT`, and with
    # `controller()`.
    fixed_error: float = 3e-4
    adaptive_error: float = 2e-5
    tolerance: float = 1e-7
    # From a term and `y0`, to another term for the same equation.
    rewrite: Callable = lambda term, y0: term
    # Rows of the matrix that apply to its solver, but not to this configuration.
    without: tuple[str, ...] = ()
    exhaustive: bool = False

    @property
    def kind(self):
        """Its column of the matrix."""
        return type(self.build(1))

    def controller(self):
        return diffrax.PIDController(self.tolerance, self.tolerance)

    def solve(self, term, t0, t1, dt0, y0, args=None, *, wrap=None, **options):
        """`diffeqsolve`, adaptive unless `dt0` or a controller is given."""
        solver = self.build(sum(jnp.size(x) for x in jax.tree.leaves(y0)))
        if dt0 is None:
            options.setdefault("stepsize_controller", self.controller())
        term, solver = self.rewrite(term, y0), wrap(solver) if wrap else solver
        return diffrax.diffeqsolve(term, solver, t0, t1, dt0, y0, args, **options)


def drifting(size):
    return ps.IntegratedOrnsteinUhlenbeck(-0.1 * np.tri(size))


class _Weighted(eqx.Module):
    term: diffrax.AbstractTerm
    mass: jax.Array

    def __call__(self, t, y, args):
        with jax.numpy_dtype_promotion("standard"):
            slope = self.term.vf_prod(t, y, args, self.term.contr(0.0, 1.0))
            (flat, _), (_, unravel) = ravel_pytree(slope), ravel_pytree(y)
            return unravel(self.mass.astype(flat.dtype) @ flat)


def with_mass(term, y0, build=jnp.tri):
    """The same ODE, with both sides multiplied by a matrix."""
    if isinstance(term, diffrax.ControlTerm):
        return term
    mass = build(sum(jnp.size(x) for x in jax.tree.leaves(y0)))
    return ps.MassMatrixTerm(_Weighted(term, mass), mass)


_part = ft.partial(Config, exhaustive=True)
_MASS = dict(rewrite=with_mass, without=("backsolve", "backsolve with a solver"))
# The noise is below the error allowed, and far above rounding.
_NOISY = dict(key=jax.random.key(0), scale=0.01)
_FIRST_ORDER = dict(fixed_error=3e-3, adaptive_error=1e-3, tolerance=1e-8)

CONFIGS = [
    Config("EK0", lambda d: ps.EK0()),
    Config("EK1", lambda d: ps.EK1(3)),
    Config("DiagonalEK1", lambda d: ps.DiagonalEK1(3)),
    Config("ParaIEKS", lambda d: ps.ParaIEKS(2, window_size=8, parallel=False)),
    Config("ChunkedImplicitEuler", lambda d: ps.ChunkedImplicitEuler(), **_FIRST_ORDER),
    Config("ChunkedEuler", lambda d: ps.ChunkedEuler(), **_FIRST_ORDER),
    Config("ProbAdamsBashforth", lambda d: ps.ProbAdamsBashforth(4, **_NOISY)),
    Config("ProbAdamsMoulton", lambda d: ps.ProbAdamsMoulton(3, **_NOISY)),
    _part("Matern", lambda d: ps.EK1(3, prior=ps.Matern(4.0))),
    _part("matrix-rate", lambda d: ps.EK0(prior=drifting(d)), without=("backsolve",)),
    _part("EK1-mass", lambda d: ps.EK1(3), **_MASS),
    _part("chunked-mass", lambda d: ps.ChunkedImplicitEuler(), **_MASS, **_FIRST_ORDER),
]

# The independent answer, where there is no closed form.
REFERENCE = Config("Tsit5", lambda d: diffrax.Tsit5(), tolerance=1e-11)
