"""Infer FitzHugh–Nagumo's parameters through coarse Euler solves, after Teymur et al.

The solver's error biases the posterior of c, whose true value is 3. A randomised solver
models that error. Its noise can be held fixed, or marginalised by a particle filter.
"""

import argparse
import math

import blackjax
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from blackjax.mcmc.random_walk import RWState
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.stats import gaussian_kde

import probsolvers as ps
from probsolvers import problems

jax.config.update("jax_compilation_cache_dir", ".jax_cache")

PROBLEM = problems.fitzhugh_nagumo()
TIMES = jnp.arange(1.0, 21.0)
STEP = 0.1
NOISE_STD = 0.1
# The prior of (a, b, c) is uniform on this box.
LOWER, UPPER = jnp.array([-1.0, -1.0, 1.0]), jnp.array([1.0, 1.0, 6.0])
METHODS = {"forward": ps.ProbAdamsBashforth, "backward": ps.ProbAdamsMoulton}
NUM_FIXED_DRAWS = 5
NUM_WARM_UPS = 3

Parameters = Float[Array, " 3"]


@jax.jit
def measure(key: PRNGKeyArray) -> Float[Array, "20 2"]:
    exact = diffrax.diffeqsolve(
        PROBLEM.term,
        diffrax.Tsit5(),
        PROBLEM.t0,
        PROBLEM.t1,
        0.01,
        PROBLEM.y0,
        PROBLEM.args,
        saveat=diffrax.SaveAt(ts=TIMES),
    ).ys
    return exact + NOISE_STD * jax.random.normal(key, exact.shape)


class Model(eqx.Module):
    """The data, and the solver that links them to the parameters."""

    data: Float[Array, "20 2"]
    method: type
    scale: Float[Array, ""]
    # `None` marginalises the solver's noise. A key fixes it.
    fixed_key: PRNGKeyArray | None
    num_particles: int = 1

    def advance(self, theta: Parameters, t: Array, y: Array, key: Array) -> Array:
        """From the time of one datum to that of the next."""
        solver = self.method(1, key=key, scale=self.scale)
        options = dict(max_steps=round(1 / STEP) + 1, throw=False)
        sol = diffrax.diffeqsolve(
            PROBLEM.term, solver, t - 1, t, STEP, y, theta, **options
        )
        return jnp.where(diffrax.is_okay(sol.result), sol.ys[0], jnp.inf)

    def log_likelihood(self, theta: Parameters, key: PRNGKeyArray) -> Float[Array, ""]:
        """By a particle filter, up to a constant. One particle is one trajectory.

        A plain ensemble would do in theory, but its estimate is too noisy to sample.
        """
        count = self.num_particles
        advance = jax.vmap(self.advance, (None, None, 0, 0))

        def assimilate(particles: Array, inputs: tuple) -> tuple[Array, Array]:
            t, datum, key = inputs
            keys = jax.random.split(key, count + 1)
            particles = advance(theta, t, particles, keys[1:])
            fits = -jnp.sum((particles - datum) ** 2, axis=1) / (2 * NOISE_STD**2)
            # Systematic resampling.
            marks = (jnp.arange(count) + jax.random.uniform(keys[0])) / count
            chosen = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(fits)), marks)
            return particles[chosen], jax.nn.logsumexp(fits) - jnp.log(count)

        key = key if self.fixed_key is None else self.fixed_key
        inputs = (TIMES, self.data, jax.random.split(key, len(TIMES)))
        return jnp.sum(
            jax.lax.scan(assimilate, jnp.tile(PROBLEM.y0, (count, 1)), inputs)[1]
        )


@eqx.filter_jit
def run_chain(
    model: Model, state: RWState, factor: Array, key: PRNGKeyArray, length: int
) -> tuple[RWState, Float[Array, "length 3"]]:
    """Pseudo-marginal Metropolis: the filter's key is a part of the position."""

    def log_density(position: tuple[Parameters, Array]) -> Array:
        theta, seed = position
        inside = jnp.all((LOWER < theta) & (theta < UPPER))
        value = model.log_likelihood(theta, jax.random.key(seed))
        return jnp.where(inside, value, -jnp.inf)

    def propose(key: PRNGKeyArray, position: tuple[Parameters, Array]) -> tuple:
        move, seed = jax.random.split(key)
        return position[0] + factor @ jax.random.normal(move, (3,)), jax.random.bits(
            seed
        )

    sampler = blackjax.rmh(log_density, propose)

    def step(state: RWState, key: PRNGKeyArray) -> tuple[RWState, Parameters]:
        state, _ = sampler.step(key, state)
        return state, state.position[0]

    return jax.lax.scan(step, state, jax.random.split(key, length))


def sample_c(model: Model, key: PRNGKeyArray, num_samples: int) -> np.ndarray:
    """In rounds of equal length, of which the first few only tune the proposal."""
    length, factor, chains = max(num_samples // 5, 100), 0.02 * jnp.eye(3), []
    # With no density at the start, the first proposal takes its place.
    state = RWState((PROBLEM.args, jnp.uint32(0)), jnp.array(-jnp.inf, float))
    for part in jax.random.split(key, NUM_WARM_UPS + math.ceil(num_samples / length)):
        state, chain = run_chain(model, state, factor, part, length)
        chains.append(np.asarray(chain))
        if len(chains) <= NUM_WARM_UPS:
            covariance = np.cov(chains[-1][length // 4 :].T) + 1e-6 * np.eye(3)
            factor = jnp.asarray(2.38 / 3**0.5 * np.linalg.cholesky(covariance))
    return np.concatenate(chains[NUM_WARM_UPS:])[:num_samples, 2]


def posteriors(
    method: type, scale: Array, key: PRNGKeyArray, options: argparse.Namespace
) -> dict[str, list[np.ndarray]]:
    """For one data set, the samples of c under each treatment of the solver's error."""
    data_key, chain_key, *draws = jax.random.split(key, 2 + NUM_FIXED_DRAWS)
    data = measure(data_key)
    models = {
        "classical": [Model(data, method, 0 * scale, draws[0])],
        "noise fixed": [Model(data, method, scale, draw) for draw in draws],
        "noise marginalised": [Model(data, method, scale, None, options.particles)],
    }
    return {
        name: [sample_c(model, chain_key, options.samples) for model in group]
        for name, group in models.items()
    }


def draw(ax: plt.Axes, results: dict[str, list[np.ndarray]]) -> None:
    grid = np.linspace(2.6, 3.4, 400)
    for colour, (name, chains) in zip(["k", "C1", "C0"], results.items(), strict=True):
        densities = np.stack([gaussian_kde(chain)(grid) for chain in chains], axis=1)
        lines = ax.plot(grid, densities, colour, lw=2 if len(chains) == 1 else 0.8)
        lines[0].set_label(name)
    ax.axvline(3, color="grey", ls=":")
    ax.set(xlabel="c", ylabel="posterior density")


def summarise(label: str, chains: list[np.ndarray]) -> None:
    means, stds = np.mean(chains, axis=1), np.std(chains, axis=1)
    lower, upper = np.quantile(chains, [0.025, 0.975], axis=1)
    covered = np.sum((lower < 3) & (3 < upper))
    print(
        f"{label}: {means.mean():.3f} ± {stds.mean():.3f}, "
        f"means from {means.min():.3f} to {means.max():.3f}, "
        f"95% interval covers 3 in {covered} of {len(chains)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=5000, help="for each posterior")
    parser.add_argument("--particles", type=int, default=64, help="in the filter")
    parser.add_argument("--datasets", type=int, default=1, help="the first is plotted")
    parser.add_argument(
        "--plot", default="inverse_problem.png", help="where to save it"
    )
    parser.add_argument("--only", choices=METHODS, help="one of the Euler methods")
    parser.add_argument(
        "--quick", action="store_true", help="default to short chains of forward Euler"
    )
    if parser.parse_args().quick:
        parser.set_defaults(only="forward", samples=300, particles=32)
    options = parser.parse_args()
    methods = {k: v for k, v in METHODS.items() if options.only in (None, k)}

    fit_key, *keys = (jax.random.key(seed) for seed in range(1 + options.datasets))
    figure = plt.figure(figsize=(5 * len(methods), 3.5), layout="constrained")
    (axes,) = figure.subplots(1, len(methods), squeeze=False)
    for ax, (name, method) in zip(axes, methods.items(), strict=True):
        span = (PROBLEM.t0, PROBLEM.t1, STEP, PROBLEM.y0, PROBLEM.args)
        scale = ps.fit_scale(PROBLEM.term, method(1, key=fit_key), *span).scale
        print(f"{name} Euler, alpha: {scale**2:.3f}", flush=True)
        results = [posteriors(method, scale, key, options) for key in keys]
        for treatment in results[0]:
            chains = [chain for result in results for chain in result[treatment]]
            summarise(f"{name} Euler, {treatment}", chains)
        draw(ax, results[0])
        ax.set_title(f"{name} Euler, h = {STEP}")
    axes[0].legend()
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
