"""What fpsolve makes of the variables that launchers set."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
from mpi4py import MPI
from threadpoolctl import threadpool_info

from fpsolve import _parallel


@pytest.fixture
def launched(monkeypatch):
    def launched(cores=16, **variables):
        monkeypatch.setattr(os, "environ", variables)
        monkeypatch.setattr(_parallel, "_usable_cores", lambda: set(range(cores)))
        monkeypatch.setattr(_parallel, "cpu_quotas", lambda: {"job": 64, "user": 96})

    return launched


@pytest.mark.parametrize(
    "variables, threads",
    [
        ({}, 16),
        ({"MPI_LOCALNRANKS": "4"}, 4),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "5"}, 3),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),3"}, 2),
        ({"MPI_LOCALNRANKS": "40"}, 1),
        ({"OMP_NUM_THREADS": "3"}, 3),
        ({"cores": 128}, 64),
        ({"cores": 128, "MPI_LOCALNRANKS": "4"}, 16),
    ],
)
def test_ranks_share_the_cores(launched, variables, threads):
    launched(**variables)
    assert _parallel.threads_per_rank(MPI.COMM_SELF) == threads


@pytest.mark.parametrize(
    "theirs, threads", [({"job": 64}, 32), ({"other job": 64, "user": 96}, 48), ({}, 64)]
)
def test_a_quota_is_shared_only_with_the_ranks_in_its_group(launched, theirs, threads):
    launched(cores=256)
    node = SimpleNamespace(allgather=lambda mine: [mine, (mine[0], theirs)], Free=lambda: None)
    assert _parallel.threads_per_rank(SimpleNamespace(size=2, Split_type=lambda kind: node)) == threads


@pytest.mark.parametrize(
    "variables, threads",
    [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2), ({"OMP_NUM_THREADS": "2", "MPI_LOCALNRANKS": "2"}, 1)],
)
def test_blas_is_limited_for_the_time_of_a_question(launched, variables, threads):
    import scipy.linalg  # noqa: F401

    launched(cores=2, **variables)
    with _parallel.limited_blas(MPI.COMM_SELF):
        assert max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas") == threads
    assert os.environ == variables


def test_a_blas_that_a_question_loads_does_not_stay_limited():
    script = """
import numpy, threadpoolctl
from mpi4py import MPI
from fpsolve._parallel import limited_blas

threadpoolctl.threadpool_limits(2)
with limited_blas(MPI.COMM_SELF):
    import scipy.linalg
print(*(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if "scipy" in pool["prefix"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["2", "2"]


@pytest.mark.parametrize(
    "variables, network",
    [
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"}, None),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, "ofi"),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2", "MPIR_CVAR_CH4_NETMOD": "ucx"}, "ucx"),
    ],
)
def test_the_network_is_chosen_only_between_hosts(launched, monkeypatch, variables, network):
    launched(**variables)
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [name])
    _parallel._choose_network()
    assert os.environ.get("MPIR_CVAR_CH4_NETMOD") == network
