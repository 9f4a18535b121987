"""Repeated doses of a drug with an uncertain clearance, narrowed by two blood samples.

A tablet enters the gut every 12 hours, and is absorbed into the blood. The numbers are
made up.
"""

import argparse

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jaxtyping import Array, Float

import probsolvers as ps
from probsolvers import plot

jax.config.update("jax_compilation_cache_dir", ".jax_cache")

DOSE, ABSORPTION, VOLUME = 200.0, 1.0, 50.0  # mg, 1 / h and litres.
DOSE_TS, TS = jnp.arange(0.0, 72, 12), jnp.linspace(0, 84, 337)
# The concentration in mg / l, at these hours.
SAMPLES, NOISE_STD = {11.0: 1.5, 23.0: 1.75}, 0.15


def field(t: float, y: Float[Array, " 2"], log_clearance: Array) -> Array:
    in_gut, concentration = y
    absorbed, cleared = ABSORPTION * in_gut, jnp.exp(log_clearance) * concentration
    return jnp.array([-absorbed, (absorbed - cleared) / VOLUME])


def swallow(t: float, y: Float[Array, " 2"], args: Array) -> Array:
    return y.at[0].add(DOSE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="doses.png", help="where to save it")
    parser.add_argument("--quick", action="store_true", help="use 32 points, not 512")
    options = parser.parse_args()

    controller = diffrax.PIDController(rtol=1e-4, atol=1e-4)
    prior = ps.probsolve(
        diffrax.ODETerm(field),
        ps.WithResets(diffrax.Tsit5(), swallow, DOSE_TS),
        t0=0.0,
        t1=84.0,
        dt0=None,
        y0=jnp.zeros(2),
        args=ps.Uncertain(jnp.log(4.0), std=0.25),
        saveat=diffrax.SaveAt(ts=TS),
        stepsize_controller=diffrax.ClipStepSizeController(controller, jump_ts=DOSE_TS),
        propagation=ps.CubaturePropagation(num_points=32 if options.quick else 512),
    ).posterior

    data = jnp.full((len(TS), 2), jnp.nan)
    for t, value in SAMPLES.items():
        data = data.at[jnp.argmin(jnp.abs(TS - t)), 1].set(value)
    given = prior.condition(data, noise_std=NOISE_STD)

    for name, posterior in (("before", prior), ("after", given)):
        mean, std = posterior.inputs.mean[1], posterior.inputs.std[1]
        print(f"median clearance and the std of its log {name}:", end=" ")
        print(f"{jnp.exp(mean):.3f} {std:.3f}")

    _, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    plot.trajectory(prior, ax=ax, components=[1], labels=["before the samples"])
    plot.trajectory(given, ax=ax, components=[1], labels=["given them"], data=data)
    ax.set(xlabel="hours", ylabel="concentration in mg / l, ± 2 std")
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
