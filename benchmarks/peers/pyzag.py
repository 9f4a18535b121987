"""The neural problem in pyzag, the library of the chunked method's authors."""

import jax
import numpy as np
import torch
from pyzag import chunktime, nonlinear, ode

from probsolvers import problems

from ..harness.timing import EagerProgram


class _Network(torch.nn.Module):
    """The field, with its analytic Jacobian."""

    def __init__(self, size: int, periods: torch.Tensor):
        super().__init__()
        layers = problems.neural(num_units=size).args["layers"]
        arrays = [torch.tensor(np.array(x)) for x in jax.tree.leaves(layers)]
        self.arrays = torch.nn.ParameterList(arrays)
        self.register_buffer("periods", periods[:, None])

    def forward(self, t: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, ...]:
        x = torch.cat([y, torch.sin(2 * torch.pi * t / self.periods)], dim=-1)
        matrix = None
        for i in range(0, len(self.arrays), 2):
            weight, bias = self.arrays[i], self.arrays[i + 1]
            x = torch.tanh(x @ weight.T + bias)
            inner = weight[:, :-1] if matrix is None else weight @ matrix
            matrix = (1 - x**2)[..., None] * inner
        return x, matrix


def gradient(size: int, periods: np.ndarray, chunk_size: int) -> EagerProgram:
    """The loss over 2,000 steps, and its gradient by the weights."""
    device = "cuda" if jax.default_backend() == "gpu" else "cpu"
    options = dict(dtype=torch.float64, device=device)
    network = _Network(size, torch.tensor(periods)).to(device)
    solver = nonlinear.RecursiveNonlinearEquationSolver(
        ode.BackwardEulerODE(network),
        step_generator=nonlinear.StepGenerator(chunk_size),
        predictor=nonlinear.LastStepPredictor(),
        nonlinear_solver=chunktime.ChunkNewtonRaphson(rtol=1e-6, atol=1e-8),
    )
    ts = torch.linspace(0, 1, 2001, **options)[:, None, None].repeat(1, len(periods), 1)
    y0 = torch.zeros(len(periods), size, **options)

    def run(y0: torch.Tensor) -> tuple[float, dict]:
        network.zero_grad()
        loss = torch.linalg.norm(nonlinear.solve_adjoint(solver, y0, len(ts), ts))
        loss.backward()
        return loss.item(), {"layers": [x.grad.cpu().numpy() for x in network.arrays]}

    return EagerProgram(run, y0)
