"""NumPyro's NUTS on an outbreak of influenza, with a forecast from its first week.

The counts are the boys in bed on each of 14 days, of 763 at an English boarding school:
"Influenza in a boarding school", British Medical Journal, 4 March 1978. The model is
SIR, with negative-binomial counts. `log_marginal` averages over the solver's error.
"""

import argparse

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.infer import MCMC, NUTS, init_to_median

import probsolvers as ps

jax.config.update("jax_compilation_cache_dir", ".jax_cache")

BOYS, DAYS = 763, jnp.arange(1.0, 15)
IN_BED = jnp.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
Draws = dict[str, Float[Array, " draws"]]


def log_sir(t: float, y: Float[Array, " 2"], rates: tuple[Array, Array]) -> Array:
    """For the logarithms, so that every sample of the solution is positive."""
    (susceptible, infected), (beta, gamma) = jnp.exp(y) / BOYS, rates
    return jnp.array([-beta * infected, beta * susceptible - gamma])


def posterior(beta: Array, gamma: Array) -> ps.AbstractPosterior:
    return ps.probsolve(
        diffrax.ODETerm(log_sir),
        diffrax.Tsit5(),
        t0=0.0,
        t1=14.0,
        # Fixed steps keep the density smooth, which NUTS needs.
        dt0=0.5,
        y0=jnp.log(jnp.array([BOYS - 1.0, 1.0])),
        args=(beta, gamma),
        saveat=diffrax.SaveAt(ts=DAYS),
        max_steps=28,
        # A wild proposal then has the density zero, and is rejected.
        throw=False,
    ).posterior


def counts(logs: Float[Array, "days 2"], dispersion: Array) -> dist.Distribution:
    return dist.NegativeBinomialLogits(
        1 / dispersion, logs[:, 1] + jnp.log(dispersion), validate_args=False
    )


def model(seen: Bool[Array, " days"]) -> None:
    beta = numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0))
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0))
    dispersion = numpyro.sample("dispersion", dist.Exponential(5.0))

    def log_density(logs: Float[Array, "days 2"]) -> Array:
        each = counts(logs, dispersion).log_prob(IN_BED)
        return jnp.sum(jnp.nan_to_num(each, nan=-jnp.inf), where=seen)

    # One key for all proposals, so that the density is a function of them alone.
    score = posterior(beta, gamma).log_marginal(
        log_density, key=jax.random.key(0), num_samples=4
    )
    numpyro.factor("in bed", score)


@jax.jit
def predict(draws: Draws, key: PRNGKeyArray) -> Float[Array, "3 days"]:
    """The 5%, 50% and 95% quantiles of new counts."""

    def one(draw: Draws, keys: PRNGKeyArray) -> Array:
        logs = posterior(draw["beta"], draw["gamma"]).sample(keys[0])
        return counts(logs, draw["dispersion"]).sample(keys[1])

    new = jax.vmap(one)(draws, jax.random.split(key, (len(draws["beta"]), 2)))
    return jnp.quantile(new, jnp.array([0.05, 0.5, 0.95]), axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="after the warm-up")
    parser.add_argument("--plot", default="influenza.png", help="where to save it")
    parser.add_argument("--quick", action="store_true", help="default to 100 draws")
    if parser.parse_args().quick:
        parser.set_defaults(draws=100)
    options = parser.parse_args()

    @jax.jit
    def sample(seen: Bool[Array, " days"]) -> Draws:
        kernel = NUTS(model, dense_mass=True, init_strategy=init_to_median)
        sizes = dict(num_warmup=options.draws // 2, num_samples=options.draws)
        mcmc = MCMC(kernel, **sizes, progress_bar=False)
        mcmc.run(jax.random.key(1), seen)
        return mcmc.get_samples()

    print("Compiling...", flush=True)
    _, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, last in zip(axes, (14, 7), strict=True):
        draws = sample(seen := DAYS <= last)
        for name in ("beta", "gamma"):
            mean, std = draws[name].mean(), draws[name].std()
            print(f"mean and std of {name} from {last} days: {mean:.3f} {std:.3f}")
        low, median, high = predict(draws, jax.random.key(2))
        ax.fill_between(DAYS, low, high, alpha=0.25, lw=0, label="90% of new counts")
        ax.plot(DAYS, median, label="median")
        ax.plot(DAYS[seen], IN_BED[seen], "ko", label="fitted")
        ax.plot(DAYS[~seen], IN_BED[~seen], "ko", mfc="none", label="not seen")
        ax.set(xlabel="day", title=f"From {last} days")
    axes[0].set(ylabel="boys in bed")
    axes[0].legend()
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
