"""A model as the text of a problem file, in random units, origins, directions and order of the states."""

from dataclasses import dataclass

import sympy as sp
from numpy.random import Generator

from .formulas import HALF, TIME, Z, pick, signed, size
from .model import Model
from .views import Bend, is_bound, substituted

STATES = sp.symbols("x y z")


@dataclass(frozen=True)
class Units:
    """The i-th state is called names[i], and is sizes[i]·(signs[i]·z + shifts[i])."""

    names: list[sp.Symbol]
    sizes: list[sp.Expr]
    signs: list[int]
    shifts: list[sp.Expr]
    time: sp.Expr


def some_units(rng: Generator, n: int) -> Units:
    decades = pick(rng, (0, 0, 3, 3, 9))
    *sizes, time = (size(rng, 10.0**-decades, 10.0**decades) for _ in range(n + 1))
    signs = [-1 if rng.random() < 0.1 else 1 for _ in range(n)]
    shifts = [signed(rng, 0.3, 10) if rng.random() < 0.15 else sp.S.Zero for _ in range(n)]
    return Units([STATES[i] for i in rng.permutation(n)], sizes, signs, shifts, time)


def text(formula: sp.Basic) -> str:
    """Exact: a fraction becomes a decimal only if that ends."""
    if isinstance(formula, sp.And | sp.Or):
        return f" {formula.func.__name__.lower()} ".join(f"({text(part)})" for part in formula.args)
    decimals = {
        r: sp.Float(r, 30)
        for r in formula.atoms(sp.Rational)
        if r.q > 1 and 10**12 % r.q == 0 and abs(r) != HALF
    }
    return sp.sstr(
        formula.xreplace(decimals | {sp.E: sp.Symbol("exp(1)")}), full_prec=False, order="none"
    ).replace("**", "^")


def problem_file(model: Model, bend: Bend, units: Units) -> str:
    parameters = {}

    def unit(name: str, value: sp.Expr) -> sp.Expr:
        if value == 1:
            return value
        parameters[name] = repr(float(value))
        return sp.Symbol(name)

    names, tau, axes = units.names, unit("tau", units.time), range(len(units.names))
    sizes = [unit(f"K{name}", value) for name, value in zip(names, units.sizes, strict=True)]
    factors = [sizes[i] * units.signs[i] for i in axes]
    plain = {Z[i]: units.signs[i] * (names[i] / sizes[i] - units.shifts[i]) for i in axes}
    definitions = dict(zip(Z, bend.inverse.xreplace(plain), strict=False))
    if model.drift.has(TIME):
        definitions[TIME] = sp.Symbol("t") / tau

    def placed(i: int, value: sp.Expr) -> sp.Expr:
        return sizes[i] * (units.signs[i] * value + units.shifts[i])

    changes = {z: formula for z, formula in definitions.items() if formula.is_Symbol}
    for formula in (*model.exits.values(), *model.walls.values(), *model.observables.values()):
        for i in (i for i in axes if bend.forward[i] == Z[i]):
            for bound in (c for c in formula.atoms(sp.Rel) if is_bound(c, Z[i])):
                relation = (bound if units.signs[i] > 0 else bound.reversed).func
                changes[bound] = relation(names[i], placed(i, bound.rhs))
    model = substituted(model, changes)

    def equation(i: int) -> str:
        terms = [(model.drift[i], factors[i] / tau, "dt")]
        terms += [
            (entry, factors[i] / sp.sqrt(tau), f"dW{k + 1}") for k, entry in enumerate(model.noise[i, :])
        ]
        return " + ".join(
            ("" if factor == 1 else f"({text(factor)})*") + f"({text(term)})*{step}"
            for term, factor, step in terms
            if term != 0
        )

    def event(rate: sp.Expr, change: list[sp.Expr]) -> str:
        steps = ", ".join(f'{names[i]} = "{text(factors[i] * change[i])}"' for i in axes if change[i] != 0)
        return f'{{ rate = "{text(rate / tau)}", change = {{ {steps} }} }}'

    def quoted(formulas: dict) -> dict:
        return {name: f'"{text(formula)}"' for name, formula in formulas.items()}

    order = sorted(axes, key=lambda i: names[i].name)
    tables = {
        "parameters": parameters,
        "definitions": quoted({z: formula for z, formula in definitions.items() if z not in changes}),
        "equations": {f"d{names[i]}": f'"{line}"' for i in order if (line := equation(i))},
        "events": {f"event{k + 1}": event(*entry) for k, entry in enumerate(model.events)},
        "start": quoted({names[i]: placed(i, model.start[i]) for i in order}),
        "exits": quoted(model.exits),
        "walls": quoted(model.walls),
        "observables": quoted(model.observables),
    }
    blocks = ['calculus = "stratonovich"\n'] if model.stratonovich else []
    for title, table in tables.items():
        if table:
            blocks.append(f"[{title}]\n" + "".join(f"{key} = {value}\n" for key, value in table.items()))
    return "\n".join(blocks)
