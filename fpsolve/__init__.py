"""Densities, exit times and exit probabilities of stochastic differential equations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each name is imported on first use, so that a run loads only the libraries that it needs.
_EXPORTS = {
    "Problem": "_model.problem",
    "density": "_questions.density",
    "exit": "_questions.exit",
    "evolve": "_questions.evolve",
    "transition": "_questions.transition",
    "action": "_questions.action",
    "simulate": "_questions.simulate",
    "mesh": "_questions.mesh",
    "stability": "_questions.stability",
    "generator": "_questions.stability",
    "lyapunov_function": "_questions.stability",
    "examples": "_examples",
    "fit": "_fit.question",
    "sweep": "_sweep.question",
    "Result": "_results.result",
    "Quantity": "_results.core.quantity",
    "load": "_loading",
    "FpsolveError": "_errors",
    "InputError": "_errors",
    "DoesNotExistError": "_errors",
    "SolverError": "_errors",
}
__all__ = list(_EXPORTS)

if TYPE_CHECKING:
    from fpsolve._errors import DoesNotExistError as DoesNotExistError
    from fpsolve._errors import FpsolveError as FpsolveError
    from fpsolve._errors import InputError as InputError
    from fpsolve._errors import SolverError as SolverError
    from fpsolve._examples import examples as examples
    from fpsolve._fit.question import fit as fit
    from fpsolve._loading import load as load
    from fpsolve._model.problem import Problem as Problem
    from fpsolve._questions.action import action as action
    from fpsolve._questions.density import density as density
    from fpsolve._questions.evolve import evolve as evolve
    from fpsolve._questions.exit import exit as exit
    from fpsolve._questions.mesh import mesh as mesh
    from fpsolve._questions.simulate import simulate as simulate
    from fpsolve._questions.stability import generator as generator
    from fpsolve._questions.stability import lyapunov_function as lyapunov_function
    from fpsolve._questions.stability import stability as stability
    from fpsolve._questions.transition import transition as transition
    from fpsolve._results.core.quantity import Quantity as Quantity
    from fpsolve._results.result import Result as Result
    from fpsolve._sweep.question import sweep as sweep


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("fpsolve")
    if name not in _EXPORTS:
        raise AttributeError(f"module 'fpsolve' has no attribute {name!r}")
    return getattr(import_module(f"fpsolve.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
