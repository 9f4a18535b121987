"""Fits a stiff signalling model to two ratios, and infers what was not measured.

A ligand binds a receptor within milliseconds, and is degraded within an hour. The bound
receptor phosphorylates a protein, which moves into the nucleus and comes back without
its phosphate. One of the two ratios has an unknown scale. The data are simulated.
"""

import argparse

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate
from jaxtyping import Array, Float

import probsolvers as ps
from probsolvers import plot

jax.config.update("jax_compilation_cache_dir", ".jax_cache")
jax.config.update("jax_enable_x64", True)

NAMES = ["degradation", "phosphorylation", "import", "export", "scale"]
# The rates are per minute.
TRUE, GUESS = np.array([0.12, 0.6, 0.25, 0.08, 1.7]), np.array([0.04, 0.2, 0.1, 0.2, 1])
BINDING, UNBINDING, NOISE_STD = 1e5, 2e4, 0.03
Y0, TS = np.array([2.0, 0, 1, 0, 0]), np.linspace(0, 60, 121)


def field(t: float, y: Float[Array, " 5"], logs: Float[Array, " 5"]) -> Array:
    ligand, bound, plain, active, nuclear = y
    binds = BINDING * ligand * (1 - bound) - UNBINDING * bound
    lost, gains, enters, leaves = jnp.exp(logs[:4]) * jnp.array(
        [bound, bound * plain, active, nuclear]
    )
    return jnp.array(
        [-binds, binds - lost, leaves - gains, gains - enters, enters - leaves]
    )


def ratios(t: float, y: Float[Array, " 5"], logs: Float[Array, " 5"]) -> Array:
    """The second is 0 / 0 at the start."""
    *_, plain, active, nuclear = y
    scaled = jnp.exp(logs[4]) * nuclear / (active + nuclear)
    return jnp.array([active / (plain + active), scaled])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="signalling.png", help="where to save it")
    parser.add_argument("--quick", action="store_true", help="use a looser tolerance")
    options = parser.parse_args()

    exact = scipy.integrate.solve_ivp(
        jax.jit(field), (0, 60), Y0, "Radau", TS, args=(np.log(TRUE),), rtol=1e-8
    ).y.T
    seen = jax.vmap(ratios, (0, 0, None))(TS, exact, np.log(TRUE))
    seen += NOISE_STD * np.random.default_rng(0).normal(size=seen.shape)
    data = jnp.where(
        np.isin(TS, [1, 2, 4, 6, 10, 15, 20, 30, 45, 60])[:, None], seen, jnp.nan
    )

    rtol = 1e-4 if options.quick else 1e-6
    prior = ps.probsolve(
        diffrax.ODETerm(field),
        ps.Radau(),
        t0=0.0,
        t1=60.0,
        dt0=None,
        y0=Y0,
        args=ps.Uncertain(np.log(GUESS), std=1.5),
        saveat=diffrax.SaveAt(ts=TS),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 100),
    ).posterior
    given = prior.map(ratios).condition(data, noise_std=NOISE_STD)

    (_, logs), (_, stds) = given.inputs.mean, given.inputs.std
    for name, value, std in zip(NAMES, jnp.exp(logs), stds, strict=True):
        print(f"fit and relative std of {name}: {value:.4f} {std:.3f}")
    correlations = given.inputs.cov / jnp.outer(stds, stds)
    print("Their correlations:", np.round(correlations, 2), sep="\n")

    _, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    labels = ["active share in the cytoplasm", "nuclear share, scaled"]
    plot.trajectory(given, ax=axes[0], data=data, labels=labels)
    labels = ["bound receptor", "nuclear protein"]
    plot.trajectory(given.state, ax=axes[1], components=[1, 4], labels=labels)
    axes[1].plot(TS, exact[:, [1, 4]], "k--", linewidth=0.8)
    axes[0].set(title="Measured, ± 2 std", xlabel="minutes")
    axes[1].set(title="Not measured; dashed is true", xlabel="minutes")
    plt.savefig(options.plot)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
