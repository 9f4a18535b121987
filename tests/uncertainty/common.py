import jax
import jax.numpy as jnp
import numpy as np

Y0 = np.array([1.0, 0.0])


def spiral(t, y, args):
    rate = 2.0 if args is None else args
    return jnp.stack([rate * y[1] - 0.2 * y[0], -rate * y[0] - 0.2 * y[1]])


def spiral_solution(ts, rate=2.0):
    z = np.exp((-0.2 - 1j * rate) * np.asarray(ts, float))
    return np.stack([z.real, z.imag], axis=-1)


def table(series):
    leaves = [np.asarray(x, float) for x in jax.tree.leaves(series)]
    return np.hstack([x.reshape(len(x), -1) for x in leaves])


def assert_estimated(posterior, exact, rows=slice(None), within=0.1):
    """`error` is the true error to `within`, and the band has its size and holds it."""
    mean, std, error = (
        table(x)[rows] for x in (posterior.mean, posterior.std, posterior.error)
    )
    true, norm = table(exact)[rows] - mean, np.linalg.norm
    assert np.all(np.isfinite(std)) and norm(true) > 0
    assert norm(true - error) <= within * norm(true)
    assert 0.5 < norm(true) / norm(std) < 1 + within
    assert np.all(np.abs(true) <= 3 * std + 1e-15)
