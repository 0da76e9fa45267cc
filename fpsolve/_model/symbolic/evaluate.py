"""Formulas as functions of NumPy arrays. No code is generated: a list of steps is interpreted."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy import Basic

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._model.parse.names import quoted
from fpsolve._model.parse.namespace import Delay

_CHUNK = 8192  # points at a time, so that the intermediate values stay in the cache
Operation = Callable[..., Any]


class Variables(Protocol):
    """What the symbols in a problem's formulas stand for."""

    states: tuple[str, ...]
    parameters: Mapping[str, float]
    delays: tuple[Delay, ...]


class Vectorised(Protocol):
    def __call__(self, x: ArrayLike, t: ArrayLike = 0.0) -> Array: ...


def _folded(pair: Operation) -> Operation:
    return lambda *values: functools.reduce(pair, values)


def _special(name: str) -> Operation:
    def operation(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(np.asarray(x, dtype=float))

    return operation


def _piecewise(*values_and_conditions: Any) -> Any:
    result: Any = np.nan
    for value, condition in zip(values_and_conditions[-2::-2], values_and_conditions[::-2], strict=True):
        result = np.where(condition, value, result)
    return result


_SAME_IN_NUMPY = "exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh sign floor"
_OPERATIONS: dict[str, Operation] = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    "Add": _folded(operator.add),
    "Mul": _folded(operator.mul),
    "Pow": np.power,
    "Abs": np.abs,
    "Min": _folded(np.minimum),
    "Max": _folded(np.maximum),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "Piecewise": _piecewise,
    "And": _folded(np.logical_and),
    "Or": _folded(np.logical_or),
    "Not": np.logical_not,
    "ITE": np.where,
    "LessThan": np.less_equal,
    "StrictLessThan": np.less,
    "GreaterThan": np.greater_equal,
    "StrictGreaterThan": np.greater,
    # SymPy brings these in when it rewrites or differentiates the others.
    "Equality": np.equal,
    "Unequality": np.not_equal,
    "Heaviside": np.heaviside,
    "DiracDelta": lambda x, order=0: 0.0 * x,
    "cot": lambda x: 1 / np.tan(x),
    "coth": lambda x: 1 / np.tanh(x),
    "ceiling": np.ceil,
    "re": np.real,
    "im": np.imag,
    "arg": np.angle,
    "conjugate": np.conjugate,
}
# np.power takes twenty times as long as these.
_POWERS: dict[float, Operation] = {
    -2: lambda x: 1 / (x * x),
    -1: lambda x: 1 / x,
    -0.5: lambda x: 1 / np.sqrt(x),
    0.5: np.sqrt,
    2: np.square,
    3: lambda x: x * x * x,
    4: lambda x: np.square(x * x),
}


class _Program:
    """Each distinct subexpression has a slot, and each step fills one from earlier ones."""

    def __init__(self, expressions: Sequence[Basic]) -> None:
        self.slots: dict[Basic, int] = {}
        self.constants: dict[int, Any] = {}
        self.inputs: dict[int, str] = {}
        self.steps: list[tuple[int, Operation, list[int]]] = []
        self.outputs = [self._slot(expression) for expression in expressions]

    def _slot(self, node: Basic) -> int:
        if node in self.slots:
            return self.slots[node]
        slot = self.slots[node] = len(self.slots)
        if node.is_Symbol:
            self.inputs[slot] = node.name
        elif node is sympy.true or node is sympy.false:
            self.constants[slot] = np.bool_(bool(node))
        elif node.is_Atom:
            self.constants[slot] = np.float64(node if node.is_extended_real else np.nan)
        else:
            operation, arguments = _step(node)
            self.steps.append((slot, operation, [self._slot(argument) for argument in arguments]))
        return slot

    def run(self, inputs: Mapping[str, Any]) -> list[Any]:
        values = self.constants | {slot: inputs[name] for slot, name in self.inputs.items()}
        with np.errstate(all="ignore"):
            for slot, operation, arguments in self.steps:
                values[slot] = operation(*[values[argument] for argument in arguments])
        return [values[slot] for slot in self.outputs]


def _step(node: Basic) -> tuple[Operation, Sequence[Basic]]:
    if node.is_Pow and node.exp.is_Number and float(node.exp) in _POWERS:
        return _POWERS[float(node.exp)], [node.base]
    if node.is_Piecewise:
        return _piecewise, [part for piece in node.args for part in piece.args]
    if type(node).__name__ not in _OPERATIONS:
        raise InputError(f"{quoted(node)} cannot be evaluated. Write it with the functions in the manual.")
    return _OPERATIONS[type(node).__name__], node.args


_compiled = functools.lru_cache(maxsize=512)(_Program)


def _values_for(program: _Program, parameters: Mapping[str, float]) -> dict[str, Any]:
    return {name: np.float64(parameters[name]) for name in program.inputs.values() if name in parameters}


@functools.lru_cache(maxsize=64)
def _layouts(states: tuple[str, ...], delays: tuple[Delay, ...]) -> dict[int, dict[str, int]]:
    """For each number of columns that points may have, the column of each name."""
    columns = {name: i for i, name in enumerate([*states, *(d.symbol.name for d in delays)])}
    return {len(columns): columns, len(states): columns | {d.symbol.name: d.state for d in delays}}


def constant_value(expression: Basic, parameters: Mapping[str, float]) -> float:
    """The value of an expression in the parameters alone."""
    if expression.is_Number:
        return float(expression)
    program = _compiled((expression,))
    return float(program.run(_values_for(program, parameters))[0])


def vectorised(problem: Variables, expressions: Iterable[Basic | float]) -> Vectorised:
    """f(x, t), from points of shape (..., states) to values of shape (..., expressions).

    A condition gives 0 or 1, and what is undefined gives NaN. `t` broadcasts over the points.
    Points in extended precision are worked on in that, and the values are rounded.
    Further columns of x hold the delayed states; without them those equal the present ones.
    """
    program = _compiled(tuple(sympy.sympify(expression, strict=True) for expression in expressions))
    parameters = _values_for(program, problem.parameters)
    layouts = _layouts(tuple(problem.states), tuple(problem.delays))

    def function(x: ArrayLike, t: ArrayLike = 0.0) -> Array:
        points, times = (
            np.asarray(x, dtype=np.result_type(getattr(x, "dtype", float), float)),
            np.asarray(t, dtype=float),
        )
        shape, layout = points.shape[:-1], layouts[points.shape[-1]]
        points = points.reshape(-1, points.shape[-1])
        if times.ndim:
            times = np.broadcast_to(times, shape).ravel()
        result = np.empty((len(points), len(program.outputs)))
        for begin in range(0, len(points) if program.outputs else 0, _CHUNK):
            chunk = slice(begin, begin + _CHUNK)
            inputs = {
                name: points[chunk, layout[name]].copy() for name in program.inputs.values() if name in layout
            }
            inputs["t"] = times[chunk] if times.ndim else times
            for k, values in enumerate(program.run(parameters | inputs)):
                result[chunk, k] = values
        return result.reshape(*shape, len(program.outputs))

    return function
