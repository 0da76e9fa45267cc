"""The models of the demos. In a checkout the files here are links into demos/, and a build copies them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fpsolve._model.problem import Problem


def files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def examples() -> dict[str, Problem]:
    """The models that come with fpsolve, by name."""
    from fpsolve._model.problem import Problem

    return {name: Problem.from_toml(path.read_text(encoding="utf-8")) for name, path in files().items()}
