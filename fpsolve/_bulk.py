"""Messages whose size grows with the problem. Importing this module does not start MPI."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI


def bulk(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The same ranks, for objects of any size. It sends arrays as they lie, with no pickled copy.

    A plain pickle is one message, and before MPI 4 a message ends at 2 GB.
    """
    from mpi4py.util import pkl5

    return comm if comm.size == 1 else pkl5.Intracomm(comm)
