"""The ways in which a question gets no answer."""


class FpsolveError(Exception):
    """Base of fpsolve's errors. `status` is the command's exit status."""

    status = 1


class InputError(FpsolveError, ValueError):
    """The input is refused. The message names the key, the cause and the remedy."""

    status = 2


class DoesNotExistError(FpsolveError):
    """The thing asked for does not exist, such as the density of a species that dies out."""

    status = 3


class SolverError(FpsolveError):
    """A computation failed before it had any number worth reporting."""
