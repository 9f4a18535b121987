"""Fits the rate constants of Robertson's stiff reactions to noisy, simulated data.

    A -> B (k1)        B + B -> B + C (k2)        B + C -> A + C (k3)

The band is the spread that the fit's uncertain rates cause, with the solver's error.
"""

import argparse

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optimistix as optx
from jaxtyping import Array, Float

import probsolvers as ps

jax.config.update("jax_compilation_cache_dir", ".jax_cache")
jax.config.update("jax_enable_x64", True)

TRUE_RATES, GUESS = jnp.array([0.04, 3e7, 1e4]), jnp.array([0.3, 3e6, 1e3])
Y0, NOISE_STD = jnp.array([1.0, 0, 0]), jnp.array([0.04, 3e-6, 0.04])


def field(t: float, y: Float[Array, " 3"], log_rates: Float[Array, " 3"]) -> Array:
    a, b, c = y
    first, second, third = jnp.exp(log_rates) * jnp.array([a, b * b, b * c])
    return jnp.array([third - first, first - second - third, second])


def solve(via: object, log_rates: object, ts: Array) -> diffrax.Solution:
    return via(
        diffrax.ODETerm(field),
        ps.Radau(),
        t0=0.0,
        t1=ts[-1],
        dt0=None,
        y0=Y0,
        args=log_rates,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-10),
        adjoint=diffrax.ForwardMode(),  # For the Jacobian of the residuals.
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="reactions.png", help="where to save it")
    parser.add_argument("--quick", action="store_true", help="draw a coarser curve")
    options = parser.parse_args()

    ts = jnp.logspace(-4, 5, 28)
    exact = solve(diffrax.diffeqsolve, jnp.log(TRUE_RATES), ts).ys
    data = exact + NOISE_STD * jax.random.normal(jax.random.key(0), exact.shape)

    def residuals(log_rates: Array, args: None = None) -> Array:
        ys = solve(diffrax.diffeqsolve, log_rates, ts).ys
        return ((ys - data) / NOISE_STD).ravel()

    fitter = optx.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    fit = optx.least_squares(residuals, fitter, jnp.log(GUESS)).value
    jacobian = jax.jacfwd(residuals)(fit)
    cov = jnp.linalg.inv(jacobian.T @ jacobian)
    for i, (value, std) in enumerate(zip(fit, jnp.diag(cov) ** 0.5, strict=True), 1):
        print(f"fit and relative std of k{i}: {jnp.exp(value):.4f} {std:.3f}")

    fine = jnp.logspace(-4, 5, 40 if options.quick else 300)
    band = solve(ps.probsolve, ps.Uncertain(fit, cov=cov), fine).posterior
    _, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for i, (ax, name) in enumerate(zip(axes, "ABC", strict=True)):
        mean, width = band.mean[:, i], 2 * band.std[:, i]
        ax.fill_between(fine, mean - width, mean + width, alpha=0.3, label="± 2 std")
        ax.semilogx(fine, mean, linewidth=1, label="fit")
        ax.plot(ts, data[:, i], "k.", label="data")
        ax.set(xlabel="time", title=f"Concentration of {name}")
    axes[0].legend()
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
