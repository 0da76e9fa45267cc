"""Points as users give them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._parallel import together

if TYPE_CHECKING:
    from mpi4py import MPI

_POINTS_AT_ONCE = 2**21  # of all ranks together, since each rank looks for every one of them


def evaluate(
    function: Callable[[Array], Array], points: Any, states: Sequence[str], comm: MPI.Intracomm
) -> Array:
    """Apply a function that needs the same (k, states) array on all ranks to each rank's own points."""
    with together(comm):
        x = _as_array(points, states)
    flat = x.reshape(-1, len(states))
    longest, step = comm.allreduce(len(flat), op=max), max(_POINTS_AT_ONCE // comm.size, 1)
    parts = (_shared(function, flat[first : first + step], comm) for first in range(0, longest or 1, step))
    values = np.concatenate(list(parts))
    return values.reshape(x.shape[:-1] + values.shape[1:])


def _shared(function: Callable[[Array], Array], own: Array, comm: MPI.Intracomm) -> Array:
    if comm.allreduce(np.array_equal(comm.bcast(own), own, equal_nan=True), op=min):
        return function(own)
    shares = comm.allgather(own)
    start = sum(map(len, shares[: comm.rank]))
    return function(np.concatenate(shares))[start : start + len(own)].copy()


def _as_array(points: Any, states: Sequence[str]) -> Array:
    wanted = f"Give a value for each of {', '.join(states)}: along the last axis, or in a dict by name."
    if isinstance(points, Mapping) and set(points) != set(states):
        raise InputError(f"The points name {', '.join(map(str, points)) or 'no state'}. {wanted}")
    try:
        if isinstance(points, Mapping):
            return np.stack(np.broadcast_arrays(*(points[state] for state in states)), axis=-1).astype(float)
        x = np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The points are not an array of numbers. {wanted}") from error
    if len(states) == 1 and (x.ndim < 2 or x.shape[-1] != 1):
        return x[..., None]
    if x.shape[-1:] != (len(states),) and x.shape != (0,):
        raise InputError(f"The points have the shape {x.shape}. {wanted}")
    return x if x.size else x.reshape(-1, len(states))
