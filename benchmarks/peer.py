"""probdiffeq, set up as closely as it allows to our solvers."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array
from probdiffeq import ivpsolve, probdiffeq

# Diffrax's first step when `dt0` is None.
DT0 = 0.01


def probdiffeq_solve(
    field: Callable[[Any, Array], Array],
    y0: Array,
    ts: Array,
    *,
    dense: bool,
    num_derivatives: int,
    rtol: float,
    smoother: bool = False,
    dynamic: bool = True,
    while_loop: Callable = jax.lax.while_loop,
) -> Any:
    """Its `EK1` if `dense`, and otherwise its `EK0`, with a dynamic or an MLE scale."""
    ode = probdiffeq.ode(
        lambda y, *, t: field(t, y), jacobian=probdiffeq.jacobian_materialize()
    )
    expand = probdiffeq.jetexpand_ode_padded_scan(num=num_derivatives)
    derivatives, _ = expand(ode, (y0,), t=ts[0])
    if dense:
        model = probdiffeq.state_space_model_dense()
        constraint = model.constraint_ode_ts1(ode)
    else:
        model = probdiffeq.state_space_model_isotropic()
        constraint = model.constraint_ode_ts0(ode)
    if smoother:
        strategy = probdiffeq.strategy_smoother_fixedpoint()
    else:
        strategy = probdiffeq.strategy_filter()
    solver = probdiffeq.solver_dynamic if dynamic else probdiffeq.solver_mle
    solve = ivpsolve.solve_adaptive_save_at(
        solver=solver(strategy=strategy, constraint=constraint),
        error=probdiffeq.error_residual_std(constraint=constraint),
        while_loop=while_loop,
    )
    prior = model.prior_wiener_integrated(derivatives)
    return solve(prior, save_at=ts, atol=rtol / 1000, rtol=rtol, dt0=DT0)
