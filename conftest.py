import gc
import os

# Workers that each spin a pool of BLAS threads starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# On a GPU, the first worker would take most of the memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import pytest

# The tests are bound by compile time. `test_docs` runs with the default flags.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1",
)
gc.set_threshold(200_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    """Mark as exhaustive the cases that a `sampled` test does not name."""
    functions = {}
    for item in items:
        marks = {mark.name for mark in item.iter_markers()}
        if {"sampled", "parametrize"} <= marks and "exhaustive" not in marks:
            functions.setdefault(item.function, []).append(item)
    for cases in functions.values():
        names = set(cases[0].get_closest_marker("sampled").args)
        kept = [x for x in cases if names & set(x.callspec.id.split("-"))] or cases[:1]
        for case in cases:
            if case not in kept:
                case.add_marker(pytest.mark.exhaustive)


@pytest.fixture(autouse=True)
def _release_compiled_code(request):
    # Hundreds of compiled solves would exhaust the process's memory maps.
    yield
    request.session.tests_run = getattr(request.session, "tests_run", 0) + 1
    if request.session.tests_run % 20 == 0:
        jax.clear_caches()


@pytest.fixture
def float32():
    """JAX's default setting."""
    with jax.enable_x64(False):
        yield
