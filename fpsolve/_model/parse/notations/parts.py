"""A drift and a diffusion given apart, as most libraries take them.

They are refused with their equation, since "diffusion" is the noise in some texts and half its square in
others.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fpsolve._errors import InputError
from fpsolve._model.parse.names import printable, quoted

_NOISES = ("diffusion", "noise", "volatility", "dispersion", "sigma", "g")


def refuse_parts(raw: Mapping[str, Any]) -> None:
    """At the top of the problem, in [equations], or in one of the equations."""
    tables = _lowered(raw)
    states = [str(state) for state in tables["start"]] if isinstance(tables.get("start"), Mapping) else ["x"]
    equations = tables["equations"] if isinstance(tables.get("equations"), Mapping) else {}
    parts = tables | {
        key: f for key, f in _lowered(equations).items() if key[1:] not in map(str.lower, states)
    }
    nested = {str(key): _lowered(entry) for key, entry in equations.items() if isinstance(entry, Mapping)}
    if "drift" in parts or "diffusion" in parts:
        drifts, noises = _by_state(parts.get("drift"), states), _by_state(_noise(parts), states)
    elif any("drift" in entry or "diffusion" in entry for entry in nested.values()):
        drifts = _by_state({key: entry.get("drift") for key, entry in nested.items()}, states)
        noises = _by_state({key: _noise(entry) for key, entry in nested.items()}, states)
    else:
        return
    lines = []
    for state in (state for state in states if state in drifts | noises):
        row = noises.get(state)
        own = {f"dW_{state}" if len(states) > 1 else "dW": row}
        factors = {"dt": drifts.get(state)} | (
            {f"dW{k}": g for k, g in enumerate(row, 1)} if isinstance(row, list | tuple) else own
        )
        terms = [f"({f})*{name}" for name, f in factors.items() if f is not None and str(f) != "0"]
        lines.append(printable(f'd{state} = "{" + ".join(terms) or 0}"'))
    example = quoted(", ".join(lines[:6]), 900)[1:-1] or 'dx = "(drift)*dt + (noise)*dW"'
    shared = " Equations that share a noise use one name for it." * (len(states) > 1)
    raise InputError(
        f"the drift and the diffusion go together, in [equations]: {example}. That takes the diffusion for "
        "the factor of dW. If it is a variance v, write sqrt(v), and if it is the coefficient D, "
        f"sqrt(2*D).{shared}"
    )


def _lowered(table: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): entry for key, entry in table.items()}


def _noise(parts: Mapping[str, Any]) -> Any:
    return next((parts[key] for key in _NOISES if key in parts), None)


def _by_state(given: Any, states: list[str]) -> dict[str, Any]:
    """With dots where the entries cannot be matched to the states."""
    if isinstance(given, Mapping):
        return {str(key) if str(key) in states else str(key).removeprefix("d"): f for key, f in given.items()}
    if len(states) == 1 and given is not None:
        return {states[0]: given[0] if isinstance(given, list | tuple) and len(given) == 1 else given}
    if isinstance(given, list | tuple) and len(given) == len(states):
        return dict(zip(states, given, strict=True))
    return dict.fromkeys(states, "...") if given is not None else {}
