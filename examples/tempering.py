"""Recover a pendulum's length from poor starts, by diffusion tempering.

Least squares has a local optimum wherever the model slips a whole swing. Under a large
`FixedScale`, the solver's own uncertainty lets the trajectory bend towards the data,
and those optima vanish. Lowering the scale step by step then sharpens the fit.

From Beck et al., *Diffusion tempering improves parameter estimation with probabilistic
integrators for ordinary differential equations*.
"""

import argparse
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate
import scipy.optimize
from jaxtyping import Array, Float

import probsolvers as ps

jax.config.update("jax_compilation_cache_dir", ".jax_cache")
jax.config.update("jax_enable_x64", True)

LENGTH, NOISE_STD, START = 3.0, 0.1, np.array([np.pi / 4, 0])
SHORTEST, LONGEST = 0.1, 10.0
TS = np.linspace(0.1, 10, 100)
SCALES = 10.0 ** np.arange(5, -2, -1)
# A function of the logarithm of the length, and of the solver's scale.
Loss = Callable[[Float[Array, ""], Float[Array, ""]], Float[Array, ""]]


def pendulum(t: float, y: Float[Array, " 2"], length: float) -> Float[Array, " 2"]:
    return jnp.stack([y[1], -9.81 / length * jnp.sin(y[0])])


def measure(random: np.random.Generator) -> np.ndarray:
    """Noisy angles. The velocity is not observed."""
    field = jax.jit(lambda t, y: pendulum(t, y, LENGTH))
    true = scipy.integrate.solve_ivp(field, (0, 10), START, t_eval=TS, rtol=1e-9).y[0]
    return true + NOISE_STD * random.normal(size=len(TS))


def losses(angles: np.ndarray) -> tuple[Loss, Loss]:
    """The negative log-likelihood under a filter, and under `Tsit5`."""
    span = (0.0, 10.0, 0.025, START)
    term = diffrax.ODETerm(pendulum)
    # With one parameter, forward mode is the cheaper.
    options = dict(saveat=diffrax.SaveAt(ts=TS), adjoint=diffrax.ForwardMode())

    def tempered(log_length: Array, scale: Array) -> Array:
        solver = ps.EK1(2, calibration=ps.FixedScale(scale))
        sol = ps.probsolve(term, solver, *span, jnp.exp(log_length), **options)
        return -sol.posterior.log_likelihood(
            angles, noise_std=NOISE_STD, observe=lambda y: y[0]
        )

    def least_squares(log_length: Array, scale: Array) -> Array:
        solver = diffrax.Tsit5()
        sol = diffrax.diffeqsolve(term, solver, *span, jnp.exp(log_length), **options)
        return jnp.sum((sol.ys[:, 0] - angles) ** 2) / (2 * NOISE_STD**2)

    return tempered, least_squares


def with_slope(loss: Loss) -> Callable[[np.ndarray, float], tuple[Array, Array]]:
    return jax.jit(lambda x, scale: jax.jvp(lambda x: loss(x, scale), (x[0],), (1.0,)))


def fit(objective: Callable, length: float, scales: np.ndarray) -> float:
    """Minimise at each scale in turn, from the last optimum."""
    x, bounds = np.log([length]), [np.log([SHORTEST, LONGEST])]
    for scale in scales:
        x = scipy.optimize.minimize(
            objective, x, (scale,), "L-BFGS-B", jac=True, bounds=bounds
        ).x
    return float(np.exp(x[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=40, help="random starts")
    parser.add_argument("--plot", default="tempering.png", help="where to save it")
    parser.add_argument(
        "--quick", action="store_true", help="default to 3 starts, and plot coarsely"
    )
    if parser.parse_args().quick:
        parser.set_defaults(starts=3)
    options = parser.parse_args()

    random = np.random.default_rng(0)
    tempered, least_squares = map(with_slope, losses(measure(random)))
    starts = np.exp(random.uniform(*np.log([SHORTEST, LONGEST]), options.starts))
    methods = {
        "least squares": (least_squares, SCALES[-1:]),
        "the lowest scale alone": (tempered, SCALES[-1:]),
        "tempering": (tempered, SCALES),
    }
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for (name, (objective, scales)), mark in zip(methods.items(), "x+.", strict=True):
        found = np.array([fit(objective, start, scales) for start in starts])
        successes = np.sum(np.abs(found / LENGTH - 1) < 0.05)
        print(f"{name}: {successes} of {len(starts)} within 5%", flush=True)
        right.loglog(starts, found, mark, label=name)
    right.set(xlabel="length at the start", ylabel="length found")
    right.legend()

    lengths = np.geomspace(SHORTEST, LONGEST, 20 if options.quick else 150)
    for scale in SCALES[[0, 2, 3, -1]]:
        values = np.array([tempered(np.log([x]), scale)[0] for x in lengths])
        relative = (values - values.min()) / np.ptp(values)
        left.semilogx(lengths, relative, label=f"scale {scale:g}")
    left.set(xlabel="length", ylabel="negative log-likelihood, scaled to [0, 1]")
    left.legend()
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
