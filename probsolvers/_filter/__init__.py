"""One step of an ODE filter, and what Diffrax needs around it."""
