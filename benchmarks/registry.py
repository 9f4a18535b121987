"""Every benchmark, in the order of a full run: the most important first."""

import dataclasses
from collections.abc import Callable

from .harness.report import Report
from .studies import (
    accelerator,
    adams,
    at_rest,
    calibration,
    chunked,
    chunked_studies,
    compile_time,
    constant_steps,
    detest,
    ensembles,
    equal_error,
    error_bar_cost,
    error_bars,
    filters,
    inference,
    iterated,
    nonlinear_inference,
    oldest_jax,
    posterior,
    rodeo,
    sensitivities,
    stiff,
    stiff_large,
    training,
    work_precision,
)


@dataclasses.dataclass(frozen=True)
class Benchmark:
    # Its argument says whether to run a smaller version.
    run: Callable[[bool], Report]
    # Roughly, on 2 slow cores. Most of it is compilation.
    seconds: int
    # An untimed one gives the same figures on a busy machine.
    timed: bool = True
    # Whether `--quick` includes it.
    headline: bool = False
    # Whether the manual shows it.
    published: bool = False
    # Whether it uses the compiled programs of `final_state`.
    shares: bool = False
    # What it is skipped without, beyond the `benchmarks` extra.
    needs: str = ""

    @property
    def name(self) -> str:
        return self.run.__name__


_ALL = (
    Benchmark(filters.small_problems, 80, headline=True, shares=True),
    Benchmark(equal_error.equal_error, 120, headline=True, shares=True),
    Benchmark(filters.large_states, 80, headline=True, shares=True),
    Benchmark(work_precision.non_stiff, 35, headline=True, shares=True, published=True),
    Benchmark(stiff.stiff, 200, headline=True, published=True),
    Benchmark(work_precision.second_order, 70, headline=True, shares=True),
    Benchmark(
        work_precision.high_dimensional, 45, headline=True, shares=True, published=True
    ),
    Benchmark(training.likelihood, 130, headline=True),
    Benchmark(training.neural_ode, 95, headline=True),
    Benchmark(training.recommended_filter, 45, published=True),
    Benchmark(error_bar_cost.error_bar_cost, 400, published=True),
    Benchmark(error_bar_cost.error_bar_gradient, 380),
    Benchmark(inference.linear_propagation, 120),
    Benchmark(inference.data_scaling, 80),
    Benchmark(nonlinear_inference.condition_cost, 200, published=True),
    Benchmark(rodeo.rodeo, 300, published=True),
    Benchmark(stiff_large.reaction_diffusion, 370, published=True),
    Benchmark(stiff_large.tridiagonal, 30, published=True),
    Benchmark(stiff.radau_gradient, 150),
    Benchmark(stiff.radau_on_grid, 60, published=True),
    Benchmark(posterior.smoother, 40),
    Benchmark(posterior.many_targets, 30),
    Benchmark(compile_time.compile_time, 480, published=True),
    Benchmark(compile_time.cached_compile, 40, published=True),
    Benchmark(accelerator.accelerator, 400),
    Benchmark(chunked.chunked_euler, 170),
    Benchmark(calibration.calibration_cost, 100),
    Benchmark(iterated.iteration_cost, 55),
    Benchmark(adams.adams_speed, 40),
    Benchmark(iterated.paper_problems, 140),
    Benchmark(posterior.scaling, 30),
    Benchmark(posterior.memory_against_tolerance, 30),
    Benchmark(posterior.sampling, 35),
    Benchmark(adams.adams_ensemble_size, 20),
    Benchmark(chunked_studies.chunk_size, 55),
    Benchmark(chunked_studies.jacobians, 25),
    Benchmark(chunked_studies.adjoints, 50),
    Benchmark(chunked_studies.pyzag, 60, needs="pyzag"),
    Benchmark(oldest_jax.oldest_jax, 380, needs="JAX 0.10"),
    Benchmark(filters.rejected_steps, 180, timed=False, shares=True),
    Benchmark(inference.chaotic_fit, 120, timed=False),
    Benchmark(nonlinear_inference.laplace_accuracy, 80, timed=False, published=True),
    Benchmark(nonlinear_inference.lorenz_tracking, 60, timed=False, published=True),
    Benchmark(constant_steps.constant_steps, 40, timed=False),
    Benchmark(posterior.van_der_pol, 20, timed=False),
    Benchmark(error_bars.error_bars, 3000, timed=False, published=True),
    Benchmark(sensitivities.sensitivities, 1100, timed=False),
    Benchmark(at_rest.gradients_at_rest, 150, timed=False),
    Benchmark(ensembles.ensemble_bands, 400, timed=False),
    Benchmark(calibration.calibration, 800, timed=False),
    Benchmark(stiff.stiff_tolerances, 150, timed=False),
    Benchmark(detest.detest, 600, timed=False),
    Benchmark(detest.stiff_problems, 150, timed=False),
    Benchmark(iterated.window_span, 40, timed=False),
    Benchmark(chunked_studies.linear_solver_span, 10, timed=False),
    Benchmark(adams.adams_fitted_scale, 250, timed=False),
    Benchmark(posterior.brusselator, 400, timed=False),
)
BENCHMARKS = {x.name: x for x in _ALL}
GROUPS = {
    "timed": [x for x in _ALL if x.timed],
    "untimed": [x for x in _ALL if not x.timed],
    "published": [x for x in _ALL if x.published],
}
