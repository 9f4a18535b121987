"""The error of gradients from an equilibrium, against the matrix exponential."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import expm

import probsolvers as ps

from ..harness.common import ATOL_OVER_RTOL
from ..harness.report import Judged, Report, Table

RTOLS = (1e-3, 1e-6, 1e-9)
FRACTIONS = np.array([0.02, 0.1, 0.45, 1])
# The Jacobian at the equilibrium, and the span.
CASES = {
    "Stable": ([[-1, 0], [1, -2]], 10),
    "Unstable": ([[0.2, 0], [0, 0.2]], 30),
    "Saddle": ([[0, 1], [1, 0]], 6),
    "Damped swing": ([[0, 1], [-1, -0.1]], 25),
    "Stiff and unstable": ([[-20, 3], [1, 0.2]], 15),
}
# Below this a gradient has decayed, and its error counts as a share of this.
_DECAYED = 0.05


def _solvers() -> dict[str, diffrax.AbstractSolver]:
    key = jax.random.key(0)
    names = "EK0 IteratedEK0 EK1 DiagonalEK1 BlockEK1 ParaIEKS Radau".split()
    names += ["ChunkedImplicitEuler", "ChunkedEuler"]
    return {f"{name}()": getattr(ps, name)() for name in names} | {
        "ProbAdamsBashforth(3)": ps.ProbAdamsBashforth(3, key=key),
        "ProbAdamsMoulton(2)": ps.ProbAdamsMoulton(2, key=key),
        "Perturbed(Tsit5())": ps.Perturbed(diffrax.Tsit5(), key=key),
    }


@eqx.filter_jit
def _gradient(
    solver: diffrax.AbstractSolver, matrix: Array, t1: Array, rtol: Array
) -> Float[Array, "times 2 2"]:
    """By `y0`, in reverse mode. A solve that fails gives infinities."""

    def ys(y0: Array) -> tuple[Array, Array]:
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: matrix @ jnp.sin(y)),
            *(solver, 0 * t1, t1, None, y0),
            saveat=diffrax.SaveAt(ts=t1 * FRACTIONS),
            stepsize_controller=diffrax.PIDController(rtol, ATOL_OVER_RTOL * rtol),
            throw=False,
        )
        return sol.ys, diffrax.is_okay(sol.result)

    gradient, okay = jax.jacrev(ys, has_aux=True)(jnp.zeros(2))
    return jnp.where(okay, gradient, jnp.inf)


def _error(solver: diffrax.AbstractSolver, matrix: list, t1: float) -> Judged:
    exact = np.stack([expm(t1 * x * np.array(matrix)) for x in FRACTIONS])
    sizes = np.maximum(np.abs(exact).max(axis=(1, 2), keepdims=True), _DECAYED)
    found = [
        _gradient(solver, *(jnp.array(x, float) for x in (matrix, t1, rtol)))
        for rtol in RTOLS
    ]
    worst = float(np.max(np.abs(np.array(found) - exact) / sizes))
    return Judged(f"{worst:.2%}", "≤ 2%", worst <= 0.02)


def gradients_at_rest(quick: bool) -> Report:
    solvers = list(_solvers().items())[: 1 if quick else None]
    rows = [
        [f"`{name}`", *(_error(solver, *case) for case in CASES.values())]
        for name, solver in solvers
    ]
    return [Table(["Solver", *CASES], rows)]
