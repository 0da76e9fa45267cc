import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ENVIRONMENT = {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg"}
HANG_SECONDS = 400


@pytest.fixture(scope="session")
def launch():
    """Run `fpsolve ...`, or a script in programs/, on so many ranks. A job that hangs fails its test."""

    def launch(ranks, program, *words, cwd):
        start = ["-m", program] if program == "fpsolve" else [Path(__file__).parent / "programs" / program]
        command = ["mpiexec", "-n", ranks, sys.executable, *start, *words]
        with subprocess.Popen(
            list(map(str, command)),
            cwd=cwd,
            env=os.environ | ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as job:
            try:
                output, errors = job.communicate(timeout=HANG_SECONDS)
            except subprocess.TimeoutExpired:
                job.send_signal(signal.SIGTERM)  # mpiexec passes it on to the ranks
                pytest.fail(f"The job hangs: {job.communicate()[1]}")
        return subprocess.CompletedProcess(command, job.returncode, output, errors)

    return launch
