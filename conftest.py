import gc
import os

# Workers that each spin a pool of BLAS threads starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

# The tests are bound by compile time. `test_docs` runs with the default flags.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
gc.set_threshold(200_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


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
