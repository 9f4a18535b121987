"""The equations of the matrix's tests."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate


def _pendulum(t, y, args, xp=jnp):
    return xp.stack([y[1], -args[0] * xp.sin(y[0]) - args[1] * y[1] * xp.cos(t)])


PENDULUM = diffrax.ODETerm(_pendulum)


def pendulum_by_scipy(t0, ts, y0, args):
    options = dict(t_eval=ts, args=(args, np), method="DOP853", rtol=1e-12, atol=1e-12)
    return scipy.integrate.solve_ivp(_pendulum, (t0, ts[-1]), y0, **options).y.T


# The control's slope jumps here.
KNOT = 0.4
CDE_Y0 = {"u": np.array(0.8), "v": np.array([-0.5])}
_rng = np.random.default_rng(0)
WEIGHTS = (_rng.normal(size=(3, 2)), _rng.normal(size=(4, 3)))


def neural_cde():
    """A drift that depends on time, and a network driven by a path on [0, 1]."""

    def drift(t, y, weights):
        return {"u": y["v"][0] - y["u"] / 2, "v": jnp.cos(2 * t) - y["u"][None]}

    def network(t, y, weights):
        hidden = jnp.tanh(weights[0] @ jnp.append(y["u"], y["v"]))
        matrix = jnp.tanh(weights[1] @ hidden).reshape(2, 2)
        return {"u": matrix[0], "v": matrix[1:]}

    ts, points = jnp.array([0, KNOT, 1]), jnp.array([[0, 0], [0.6, -0.3], [0.2, 0.5]])
    path = diffrax.LinearInterpolation(ts, {"u": points, "v": points})
    driven = diffrax.ControlTerm(network, path)
    return diffrax.MultiTerm(diffrax.ODETerm(drift), driven.to_ode())


def _riccati(t, y, args):
    return jax.tree.map(lambda x: -t.astype(x.dtype) * x**2, y)


RICCATI = diffrax.ODETerm(_riccati)


def riccati_exact(t0, t1, y0):
    return jax.tree.map(lambda x: 1 / (1 / np.float64(x) + (t1**2 - t0**2) / 2), y0)
