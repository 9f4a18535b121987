"""A solve with error bars. The tolerance is loose, so that you can see them."""

import diffrax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import probsolvers as ps
from probsolvers import plot, problems

term, y0, args = (p := problems.lotka_volterra()).term, p.y0, p.args
sol = ps.probsolve(
    term, ps.EK1(2), 0.0, 40.0, None, y0, args,
    saveat=diffrax.SaveAt(ts=jnp.linspace(0, 40, 200)),
    stepsize_controller=diffrax.PIDController(rtol=0.1, atol=0.1),
)  # fmt: skip
print(sol.ys[-1], "±", sol.posterior.std[-1])
plot.trajectory(sol, labels=["prey", "predators"])
plt.savefig("quick_start.png")
