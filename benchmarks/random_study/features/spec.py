"""A model with jumps, periods or time, and the case that shows it in random units and a curved coordinate."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import sympy as sp
from numpy.random import Generator

from ..case import ORACLE_SHARE, ROUNDING, Case, Truth
from ..formulas import TIME, Z, pick, require, size
from ..problem_file import STATES, text

REGIME = sp.Symbol("r")
# The power of the unit of time in each kind of quantity.
TIME_POWERS = {"mean_time": 1, "std_time": 1, "integral": 1, "rate": -1, "velocity": -1}

type Bound = tuple[int | sp.Symbol, int, sp.Expr]  # a state, a side, and the level beyond which it holds


@dataclass
class Spec:
    """dz = drift dt + noise dW. An exit or a jump has a rate or a bound, and a jump maps symbols to formulas.

    `truths` has values, or pairs of a coarser and a finer one, under names in which the states are those of
    the file. A state that a truth names is only scaled, and any other may be curved.
    """

    question: str
    drift: list[sp.Expr]
    noise: sp.Matrix
    start: dict[sp.Symbol, sp.Expr]
    truths: dict[str, object] = field(default_factory=dict)
    scales: dict[str, float] = field(default_factory=dict)
    exits: dict[str, sp.Expr | Bound] = field(default_factory=dict)
    walls: dict[str, Bound] = field(default_factory=dict)
    jumps: dict[str, tuple[sp.Expr | Bound, dict[sp.Symbol, sp.Expr]]] = field(default_factory=dict)
    periodic: dict[int, tuple[sp.Expr, sp.Expr]] = field(default_factory=dict)
    observables: dict[str, sp.Expr] = field(default_factory=dict)
    until: sp.Expr | None = None
    absent: str = ""
    curves: bool = True
    notes: list[str] = field(default_factory=list)


def viewed(rng: Generator, spec: Spec, family: str, options: dict) -> Case:
    decades, n = pick(rng, (0, 0, 3, 6)), len(spec.drift)
    *sizes, tau = (size(rng, 10.0**-decades, 10.0**decades) for _ in range(n + 1))
    named = [any(STATES[i].name in _states_of(name) for name in spec.truths) for i in range(n)]
    curved = [
        spec.curves and not named[i] and i not in spec.periodic and rng.random() < 0.5 for i in range(n)
    ]
    truths, units = {}, {STATES[i].name: float(sizes[i]) for i in range(n)}
    for name, pair in spec.truths.items():
        kind, (coarse, fine) = name.partition("[")[0], np.broadcast_to(np.asarray(pair, float), 2)
        unit = np.prod([units.get(state, 1.0) for state in _states_of(name)]) ** (1 + (kind == "var"))
        unit *= float(tau) ** TIME_POWERS.get(kind, 0)
        scale = max(abs(fine), spec.scales.get(name, 0.0))
        truths[name] = Truth(fine * unit, (abs(fine - coarse) + 10 * ROUNDING * scale) * unit, scale * unit)
    require(all(truth.error <= ORACLE_SHARE * options["tol"] * truth.scale for truth in truths.values()))
    options = options | ({"until": float(spec.until * tau)} if spec.until else {})
    notes = [*spec.notes, *["sinh"] * any(curved), *["paths"] * ("method" in options)]
    toml = _file(spec, sizes, curved, tau)
    return Case(family, spec.question, max(n, 1), toml, options, truths, spec.absent, notes)


def _states_of(name: str) -> list[str]:
    return name.rstrip("]").partition("[")[2].split(",")


def _file(spec: Spec, sizes: list[sp.Expr], curved: list[bool], tau: sp.Expr) -> str:
    n = len(spec.drift)
    plain = {Z[i]: (sp.asinh if curved[i] else sp.Id)(STATES[i] / sizes[i]) for i in range(n)}

    def placed(i: int, z: sp.Expr) -> sp.Expr:
        return sizes[i] * (sp.sinh(z, evaluate=False) if curved[i] else z)

    def written(formula: sp.Expr) -> str:
        return text(sp.sympify(formula).xreplace(plain | {TIME: sp.Symbol("t") / tau}))

    def equation(i: int) -> str:
        slope = sp.sqrt(sizes[i] ** 2 + STATES[i] ** 2) if curved[i] else sizes[i]
        bend = STATES[i] * spec.noise[i, :].dot(spec.noise[i, :]) / 2 if curved[i] else 0
        terms = [f"({written((slope * spec.drift[i] + bend) / tau)})*dt"]
        terms += [
            f"({written(slope * g)})/sqrt({text(tau)})*dW{k}" for k, g in enumerate(spec.noise[i, :]) if g
        ]
        return f'"{" + ".join(terms)}"'

    def condition(bound: Bound) -> str:
        i, side, level = bound
        state, level = (STATES[i], placed(i, level)) if isinstance(i, int) else (i, level)
        return f'"{state} {">=" if side > 0 else "<="} {written(level)}"'

    def cause(given: sp.Expr | Bound) -> str:
        return (
            f"when = {condition(given)}" if isinstance(given, tuple) else f'rate = "{written(given / tau)}"'
        )

    def assigned(values: dict[sp.Symbol, sp.Expr]) -> dict[str, str]:
        own = {STATES[i]: placed(i, values[Z[i]]) for i in range(n) if Z[i] in values}
        others = {state: value for state, value in values.items() if state not in Z}
        return {state.name: f'"{written(value)}"' for state, value in (own | others).items()}

    def jump(given: sp.Expr | Bound, to: dict[sp.Symbol, sp.Expr]) -> str:
        return f"{{ {cause(given)}, to = {{ {', '.join(map(' = '.join, assigned(to).items()))} }} }}"

    tables = {
        "equations": {f"d{STATES[i]}": equation(i) for i in range(n)},
        "jumps": {name: jump(*entry) for name, entry in spec.jumps.items()},
        "start": assigned(spec.start),
        "periodic": {
            STATES[i]: f'["{written(sizes[i] * low)}", "{written(sizes[i] * high)}"]'
            for i, (low, high) in spec.periodic.items()
        },
        "exits": {
            k: condition(e) if isinstance(e, tuple) else f"{{ {cause(e)} }}" for k, e in spec.exits.items()
        },
        "walls": {name: condition(bound) for name, bound in spec.walls.items()},
        "observables": {name: f'"{written(f)}"' for name, f in spec.observables.items()},
    }
    blocks = (
        f"[{title}]\n" + "".join(f"{k} = {v}\n" for k, v in table.items())
        for title, table in tables.items()
        if table
    )
    return "\n".join(blocks)
