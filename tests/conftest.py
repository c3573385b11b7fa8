import ctypes
import gc
import os
import platform
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmatch as jm

# What a worker may hold on to between tests.
WORKER_BYTES = 1.7e9


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile", action="store_true", help="trade XLA's run time for its compile time"
    )


def pytest_configure(config):
    # Tracing makes millions of objects that live on, and each full collection visits them all.
    gc.set_threshold(100_000, 20, 100)
    # The workers fill the cores, and BLAS threads that spin for a busy core slow a fit severalfold.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The suite mostly waits for the compiler, and this halves the wait. XLA aborts on a flag
    # that it no longer knows, hence the version.
    if config.getoption("--quick-compile") and jax.__version_info__ < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        flags += " --xla_cpu_parallel_codegen_split_count=1"  # The workers fill the cores.
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """One compile cache for this run's workers and subprocesses, not the one at home."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    chosen = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    jax.config.update("jax_compilation_cache_dir", chosen)
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))


@pytest.fixture(autouse=True)
def bounded_memory():
    """JAX keeps every compiled program, and glibc whatever the compiler's threads have freed."""
    yield
    if platform.libc_ver()[0] != "glibc" or _resident_bytes() < WORKER_BYTES:
        return
    ctypes.CDLL(None).malloc_trim(0)
    if _resident_bytes() > 0.9 * WORKER_BYTES:
        jax.clear_caches()  # The compile cache still has them.
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)


def _resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.fixture(scope="session")
def tuner():
    return jm.reference_tuner()


@pytest.fixture(scope="session")
def compact():
    return jm.load_model("compact")


@pytest.fixture(scope="session")
def rational(tuner):
    return jm.fit(jm.grid_sweep(tuner, points=3), "rational")


@pytest.fixture(scope="session")
def cases(tuner):
    """Every test that can uses this length, so that they share compilations."""
    return jm.Scenarios(*map(np.asarray, jm.make_scenarios(tuner, 1000, key=jax.random.key(7))))


@pytest.fixture(autouse=True)
def strict_in_the_core(request):
    """The core's tests allow no implicit change of an array's type."""
    core = request.path.parent.name in ("backend", "circuits", "match", "solvers")
    # Not in a `with` block, inside which the matcher would use no other thread.
    jax.config.update("jax_numpy_dtype_promotion", "strict" if core else "standard")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "standard")


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
