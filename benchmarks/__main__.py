"""Run the benchmarks, with the peers side by side, and print Markdown tables."""

import argparse
import importlib.metadata
import os
import platform

import jax

from . import (
    adams,
    calibration,
    chunked,
    chunked_studies,
    detest,
    filters,
    iterated,
    posterior,
)

BENCHMARKS = {
    fn.__name__: fn
    for fn in (
        filters.small_problems,
        filters.neural_ode,
        filters.large_states,
        posterior.smoother,
        posterior.brusselator,
        posterior.scaling,
        posterior.van_der_pol,
        posterior.memory_against_tolerance,
        posterior.sampling,
        posterior.pleiades,
        calibration.calibration,
        calibration.calibration_development,
        chunked.chunked_euler,
        chunked_studies.chunk_size,
        chunked_studies.linear_solver_span,
        chunked_studies.jacobians,
        chunked_studies.adjoints,
        chunked_studies.pyzag,
        iterated.window_span,
        iterated.window_compile_time,
        iterated.iteration_cost,
        iterated.paper_problems,
        adams.adams_speed,
        adams.adams_ensemble_size,
        adams.adams_fitted_scale,
        detest.detest,
        detest.stiff_problems,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {', '.join(unknown)}")

    jax.config.update("jax_enable_x64", True)
    versions = [
        f"{x} {importlib.metadata.version(x)}" for x in ("jax", "diffrax", "probdiffeq")
    ]
    machine = f"{platform.machine()}, {os.cpu_count()} cores, {jax.default_backend()}"
    print(f"{machine}, Python {platform.python_version()}, {', '.join(versions)}")
    for name in names:
        BENCHMARKS[name]()
        jax.clear_caches()


if __name__ == "__main__":
    main()
