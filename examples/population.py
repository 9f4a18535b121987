"""A population fit of a drug's kinetics, with a band for each subject.

Each subject takes a tablet, and half of one 12 hours later. The logarithms of their
absorption rate, clearance and volume are normal over the population. The data are
simulated.
"""

import argparse

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

import probsolvers as ps
from probsolvers import plot

jax.config.update("jax_compilation_cache_dir", ".jax_cache")
jax.config.update("jax_enable_x64", True)

DOSE_TS, DOSES = jnp.array([0.0, 12]), jnp.array([200.0, 100])  # Hours, and mg.
TS = jnp.linspace(0, 36, 145)
IS_SAMPLED = jnp.isin(TS, jnp.array([0.25, 0.5, 1, 2, 4, 8, 12, 14, 24]))
# The medians in 1 / h, l / h and l; the stds of their logarithms; the noise in mg / l.
TRUE = np.array([1.5, 3.0, 32.0, 0.5, 0.3, 0.15, 0.2])
GUESS = np.array([1.0, 5.0, 50.0, 0.3, 0.3, 0.3, 0.5])


def field(t: float, y: Float[Array, " 2"], logs: Float[Array, " 3"]) -> Array:
    (in_gut, concentration), (absorption, clearance, volume) = y, jnp.exp(logs)
    absorbed = absorption * in_gut
    return jnp.array([-absorbed, (absorbed - clearance * concentration) / volume])


def swallow(t: float, y: Float[Array, " 2"], logs: Array) -> Array:
    return y.at[0].add(jnp.where(t == DOSE_TS, DOSES, 0).sum())


def prior(theta: Float[Array, " 7"]) -> ps.AbstractPosterior:
    """That of one subject, for the logarithms of the population's seven numbers."""
    return ps.probsolve(
        diffrax.ODETerm(field),
        ps.WithResets(diffrax.Tsit5(), swallow, DOSE_TS),
        t0=0.0,
        t1=36.0,
        dt0=None,
        y0=jnp.zeros(2),
        args=ps.Uncertain(theta[:3], std=jnp.exp(theta[3:6])),
        saveat=diffrax.SaveAt(ts=TS),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        throw=False,
        propagation=ps.LinearPropagation(),  # The prior's own band is not needed.
    ).posterior


def simulate(count: int) -> tuple[np.ndarray, Array]:
    """The true concentrations, by their closed form, and the data."""
    rng = np.random.default_rng(0)
    own = TRUE[:3] * np.exp(TRUE[3:6] * rng.normal(size=(count, 3)))
    absorption, clearance, volume = own.T[..., None, None]
    ages, rate = np.maximum(TS[:, None] - DOSE_TS, 0), clearance / volume
    each = np.exp(-rate * ages) - np.exp(-absorption * ages)
    exact = np.sum(DOSES / volume * absorption / (absorption - rate) * each, axis=-1)
    seen = jnp.where(
        IS_SAMPLED, exact + TRUE[6] * rng.normal(size=exact.shape), jnp.nan
    )
    return exact, jnp.stack([jnp.full_like(seen, jnp.nan), seen], axis=-1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="population.png", help="where to save it")
    parser.add_argument("--quick", action="store_true", help="stop the fit early")
    options = parser.parse_args()
    exact, data = simulate(24)

    @jax.jit
    @jax.value_and_grad
    def loss(theta: Float[Array, " 7"]) -> Array:
        posterior, noise_std = prior(theta), jnp.exp(theta[6])
        each = jax.vmap(lambda x: posterior.log_likelihood(x, noise_std=noise_std))
        return -jnp.mean(each(data))

    limit = dict(maxiter=12 if options.quick else 100)
    fit = scipy.optimize.minimize(loss, np.log(GUESS), jac=True, options=limit).x
    print("medians, stds and noise:", *np.round(np.exp(fit), 3))

    posterior, inside = prior(jnp.asarray(fit)), []
    _, axes = plt.subplots(2, 3, figsize=(10, 5), sharey=True, layout="constrained")
    for i, ax in enumerate(axes.flat):
        given = posterior.condition(data[i], noise_std=np.exp(fit[6]))
        inside.append(np.abs(given.mean[:, 1] - exact[i]) <= 2 * given.std[:, 1])
        plot.trajectory(given, ax=ax, components=[1], data=data[i])
        ax.plot(TS, exact[i], "k--", linewidth=0.8, label="true")
        ax.set(title=f"Subject {i + 1}", xlabel="hours")
    print(f"share of the true values within 2 std: {np.mean(inside):.2f}")
    axes[0, 0].set(ylabel="mg / l, ± 2 std")
    axes[0, 0].legend()
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
