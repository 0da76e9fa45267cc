"""What any question says of the option `petsc_options`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from fpsolve._questions.methods import method_named
from fpsolve._questions.options import make_settings
from fpsolve._results.core.summary import Summary

_WITHOUT_PETSC = "simulate", "action", "sweep"  # each point of the last is a question of its own


def with_petsc_options[R](ask: Callable[[], R], question: str, keywords: Mapping[str, Any]) -> R:
    """A wrong value is refused at once. A name that did nothing joins the message, but not the status."""
    if question in _WITHOUT_PETSC or keywords.get("method") == "paths":
        return ask()
    settings = make_settings({name: keywords.get(name) for name in ("petsc_options", "comm")})
    result, notes = method_named("pde").reviewed(settings.petsc_options, settings.comm, ask)
    assert isinstance(result, Summary)
    result._main.notes += notes
    return result  # type: ignore[return-value]
