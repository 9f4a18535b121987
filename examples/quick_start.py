"""A solve with error bars. The tolerance is loose, so that you can see them."""

import diffrax
import jax.numpy as jnp

import probsolvers as ps
from probsolvers import plot, problems

lv, saveat = problems.lotka_volterra(), diffrax.SaveAt(ts=jnp.linspace(0, 40, 200))
sol = ps.probsolve(
    lv.term, ps.EK1(2), 0.0, 40.0, None, lv.y0, lv.args, saveat=saveat,
    stepsize_controller=diffrax.PIDController(rtol=0.1, atol=0.1),
)  # fmt: skip
print("mean:", sol.ys[-1], "std:", sol.posterior.std[-1])
plot.trajectory(sol, labels=["prey", "predators"]).figure.savefig("quick_start.png")
