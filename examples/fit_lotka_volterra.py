"""Fit Lotka–Volterra to the lynx and hare series, through `log_likelihood`.

The noise is Gaussian in the logarithms, so the ODE is solved for those.
"""

import argparse

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from jaxtyping import Array, Float
from lynx_hare import PELTS, SPECIES, YEARS

import probsolvers as ps
from probsolvers import plot, problems

jax.config.update("jax_compilation_cache_dir", ".jax_cache")

LOGS = jnp.log(PELTS)
POPULATIONS = problems.lotka_volterra().term
# Logarithms keep every parameter positive.
LogParameters = dict[str, Array]


def log_field(t: float, y: Float[Array, " 2"], rates: Float[Array, " 4"]) -> Array:
    return POPULATIONS.vf(t, jnp.exp(y), rates) / jnp.exp(y)


def posterior(logs: LogParameters, ts: Float[Array, " times"]) -> ps.AbstractPosterior:
    return ps.probsolve(
        diffrax.ODETerm(log_field),
        ps.EK1(3, calibration=ps.MLEScale()),
        t0=0.0,
        t1=20.0,
        dt0=0.25,
        y0=logs["start"],
        args=jnp.exp(logs["rates"]),
        saveat=diffrax.SaveAt(ts=ts),
    ).posterior


def loss(logs: LogParameters) -> Float[Array, ""]:
    at_data = posterior(logs, jnp.asarray(YEARS))
    return -at_data.log_likelihood(LOGS, noise_std=jnp.exp(logs["noise"]))


def fit(num_steps: int) -> LogParameters:
    guess = dict(rates=jnp.array([0.7, 0.035, 0.7, 0.02]), start=PELTS[0], noise=0.5)
    logs = jax.tree.map(lambda x: jnp.log(jnp.asarray(x, float)), guess)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, num_steps), b2=0.99)

    @jax.jit
    def update(
        logs: LogParameters, state: optax.OptState
    ) -> tuple[LogParameters, optax.OptState, Array]:
        value, gradient = jax.value_and_grad(loss)(logs)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(logs, updates), state, value

    state = optimiser.init(logs)
    print("Compiling...", flush=True)
    for step in range(num_steps):
        logs, state, value = update(logs, state)
        if step % 100 == 0:
            print(f"step {step:4}: log-likelihood {-value:.3f}", flush=True)
    return logs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="training steps")
    parser.add_argument("--plot", default="lotka_volterra.png", help="where to save it")
    parser.add_argument("--quick", action="store_true", help="default to 150 steps")
    if parser.parse_args().quick:
        parser.set_defaults(steps=150)
    options = parser.parse_args()

    logs = fit(options.steps)
    for name, value in logs.items():
        print(f"{name}:", *(f"{x:.4g}" for x in jnp.exp(value).ravel()))

    fitted = posterior(logs, jnp.linspace(0, 20, 201))
    _, (left, right) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=[2, 1], layout="constrained"
    )
    plot.trajectory(fitted, ax=left, labels=SPECIES, data=LOGS, data_ts=YEARS)
    left.set(xlabel="years since 1900", ylabel="log pelts, in thousands")
    plot.phase(fitted, ax=right, labels=[f"log {name}" for name in SPECIES], data=LOGS)
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
