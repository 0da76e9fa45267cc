import os

import pytest

# Users are spared the libraries' warnings. The tests, and the processes that they start, are not.
os.environ.setdefault("FPSOLVE_WARNINGS", "error")


def pytest_xdist_auto_num_workers(config):
    """The whole suite is spread over a few cores. Named tests run in this process, which starts sooner."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores, 4) if config.args_source == pytest.Config.ArgsSource.TESTPATHS and cores > 1 else 0
