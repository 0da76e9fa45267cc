import os

import pytest
from threadpoolctl import threadpool_limits

# Users are spared the libraries' warnings. The tests, and the processes that they start, are not.
os.environ.setdefault("FPSOLVE_WARNINGS", "error")
# The workers take every core, so MPICH's ranks are to sleep while they wait, and not to spin.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "20")


def pytest_xdist_auto_num_workers(config):
    """The whole suite is spread over a few cores. Named tests run in this process, which starts sooner."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores, 4) if config.args_source == pytest.Config.ArgsSource.TESTPATHS and cores > 1 else 0


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """As in a question, also for tests of its parts. On busy cores a second thread only makes them wait."""
    with threadpool_limits(1, user_api="blas"):
        yield
