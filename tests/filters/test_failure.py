import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import (
    RESULTS,
    assert_close,
    decay,
    solve,
)


@eqx.filter_jit
def _affine(solver, matrix, forcing, y0, t1, dt0):
    def field(t, y, args):
        return (
            matrix @ y
            + forcing[0] * 8 * t**7
            + forcing[1] * jnp.where(t > 0.505, 1.0, 0.0)
        )

    return solve(field, solver, y0, t1=t1, dt0=dt0, throw=False)


def affine(solver, matrix, *, forcing=(0, 0), y0=(1, 1), t1=1, dt0=0.1):
    """One compiled solve for many problems. The forcings are a power and a jump."""
    return _affine(
        solver, *(np.array(x, float) for x in (matrix, forcing, y0, t1, dt0))
    )


IDENTITY = np.eye(2)
UNSTABLE = {
    (ps.EK0, 3): [
        dict(matrix=-2 * IDENTITY, t1=10),
        dict(matrix=-10 * IDENTITY),
        dict(matrix=[[-1.2, 4], [-4, -1.2]], y0=[1, 0.5], t1=10),
    ],
    (ps.EK0, 4): [
        dict(matrix=-IDENTITY, t1=10),
        dict(matrix=-100 * IDENTITY, t1=0.3),
        # Only the small component is unstable.
        dict(matrix=np.diag([-0.01, -2]), y0=[1e6, 1], t1=5),
    ],
    (ps.EK1, 4): [
        dict(matrix=[[-0.1, 1e4], [-1e4, -0.1]]),
        dict(matrix=1e4 * IDENTITY),
    ],
}


@pytest.mark.parametrize("calibration", [ps.DynamicScale(), ps.MLEScale()])
@pytest.mark.parametrize("kind, order", UNSTABLE)
def test_the_check_tells_unstable_from_healthy(kind, order, calibration):
    solver = kind(order, calibration=calibration)
    for problem in UNSTABLE[kind, order]:
        assert affine(solver, **problem).result == RESULTS.nonlinear_divergence, problem
    for rate, forcing, expected, atol in [
        (0, [1, 0], 1.0, 1e-5),
        (0, [0, 1], 0.495, 0.02),
        (1, [0, 1], 1 - np.exp(-0.495), 0.02),
    ]:
        sol = affine(solver, -rate * IDENTITY, forcing=forcing, y0=[0, 0], dt0=0.01)
        assert sol.result == RESULTS.successful, (rate, forcing)
        assert_close(sol.ys[0], expected, atol=atol)


@pytest.mark.quick
def test_divergence_raises_unless_the_check_is_off():
    with pytest.raises(eqx.EquinoxRuntimeError, match="diverged"):
        solve(decay, ps.EK0(4), 1.0, t1=10.0, dt0=0.1)
    sol = solve(decay, ps.EK0(4, check_divergence=False), 1.0, t1=10.0, dt0=0.1)
    assert abs(sol.ys[0]) > 1


OSCILLATOR = ps.SecondOrderTerm(lambda t, u, du, args: -u)


@pytest.mark.quick
@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: ps.EK0(0), "num_derivatives.*between 1 and 11"),
        (lambda: ps.EK1(12), "num_derivatives.*between 1 and 11"),
        (lambda: ps.DiagonalEK1(2.5), "num_derivatives.*integer"),
        (lambda: ps.EK0(calibration="mle"), "calibration.*MLEScale"),
        (lambda: ps.EK1(calibration=ps.MLEScale), r"calibration.*MLEScale\(\)"),
        (lambda: ps.EK0(prior=None), "prior.*IntegratedWiener"),
        (lambda: ps.EK0(initialisation=ps.MLEScale()), "initialisation.*AutomaticInit"),
        (lambda: ps.EK0(check_divergence="no"), "check_divergence.*bool"),
        (lambda: ps.EK1(jacobian=lambda t, y, args: y), "jacobian.*AnalyticJacobian"),
        (lambda: ps.EK1(jacobian=ps.AnalyticDiagonal(decay)), "DiagonalEK1"),
        (lambda: ps.EK1(calibration=ps.MLEScale(True)), "per dimension"),
        (lambda: ps.DynamicScale(2.0), "per_dimension.*FixedScale"),
        (lambda: ps.FixedScale(-1.0), "scale.*positive"),
        (lambda: ps.FixedScale(jnp.ones((2, 2))), "scale.*vector"),
        (lambda: ps.AnalyticJacobian(jnp.eye(2)), "fn.*function"),
        (
            lambda: solve(
                decay,
                ps.EK0(calibration=ps.FixedScale(jnp.ones(3))),
                jnp.ones(2),
                dt0=0.5,
            ),
            "3 entries",
        ),
        (
            lambda: solve(
                decay, ps.EK1(jacobian=ps.AnalyticJacobian(decay)), jnp.ones(2)
            ),
            r"jacobian.*\(2, 2\)",
        ),
        (
            lambda: solve(
                decay,
                ps.DiagonalEK1(jacobian=ps.AnalyticDiagonal(lambda t, y, a: (y,))),
                jnp.ones(2),
            ),
            "jacobian.*like `y`",
        ),
        (
            lambda: solve(OSCILLATOR, ps.EK0(1), (1.0, 0.0)),
            "num_derivatives.*at least 2",
        ),
        (lambda: solve(OSCILLATOR, ps.EK0(), jnp.ones(2)), r"y0=\(u0, du0\)"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
