"""probdiffeq's matrix-free `EK1`, in a process of its own.

It has no limit on its steps, and nothing else can end a compiled loop.
"""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..harness.checks import WrongAnswer
from ..harness.stiff_cases import check, problem_of, saved_times
from ..harness.timing import ROOT, Program
from .probdiffeq import probdiffeq_solve


def seconds_of(name: str, limit: float) -> float | None:
    """Those of a solve at rtol 1e-3. They are infinite if it is wrong."""
    command = [sys.executable, "-m", __name__, name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as child:
        assert child.stdout is not None
        child.stdout.readline()  # It has compiled.
        try:
            return float(child.communicate(timeout=limit)[0])
        except subprocess.TimeoutExpired:
            child.kill()
            return None


def _main(name: str) -> None:
    problem, is_right = problem_of(name), check(name)

    def field(t: Array, y: Array) -> Array:
        return problem.term.vf(t, y.reshape(problem.y0.shape), problem.args).ravel()

    def run(y0: Array) -> tuple[Array]:
        ts = jnp.asarray(np.append(problem.t0, saved_times(problem)))
        options = dict(dense=True, num_ensembles=10, num_derivatives=3, rtol=1e-3)
        return (probdiffeq_solve(field, y0, ts, **options).u.mean[0][1:],)

    program = Program(run, problem.y0.ravel())
    print(program.compile_seconds, flush=True)
    start = time.perf_counter()
    try:
        is_right(program.output)
        print(time.perf_counter() - start)
    except WrongAnswer:
        print("inf")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _main(sys.argv[1])
