"""Finished points on disk, a line each, so that an interrupted sweep can resume.

Every worker of every run has a file of its own, so nothing is locked and nothing is rewritten.
"""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import fpsolve
from fpsolve._answer import Estimate
from fpsolve._errors import FpsolveError
from fpsolve._model.problem import Problem
from fpsolve._results.core.quantity import Quantity
from fpsolve._results.files.folder import Location
from fpsolve._sweep.grid import Point

FOLDER = ".fpsolve-sweep"


@dataclass(frozen=True)
class Row:
    """What one point gave. The status is that of the command."""

    status: int
    message: str
    quantities: dict[str, Quantity] = field(default_factory=dict)

    @property
    def is_answered(self) -> bool:
        """However inexactly. That the thing does not exist is an answer too."""
        return bool(self.quantities) or self.status in (0, 3)


def fingerprint(question: str, problem: Problem, keywords: Mapping[str, Any]) -> str:
    """A digest of all that a point's answer depends on, besides the point."""
    digest = hashlib.sha256(b"".join(problem.files().values()))
    if isinstance(data := keywords.get("data"), str | os.PathLike):
        with suppress(OSError), open(data, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())

    def plain(value: Any) -> Any:
        return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)

    digest.update(
        json.dumps([fpsolve.__version__, question, keywords], sort_keys=True, default=plain).encode()
    )
    return digest.hexdigest()[:20]


class Journal:
    def __init__(self, directory: Location, fingerprint: str, names: Sequence[str]) -> None:
        self.directory, self._names = directory, names
        self._folder = Path(directory).expanduser() / FOLDER / fingerprint
        self._own = self._folder / f"{uuid.uuid4().hex}.jsonl"

    def add(self, point: Point, row: Row) -> None:
        line = json.dumps({"point": dict(zip(self._names, point, strict=True)), **asdict(row)})
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with self._own.open("a") as file:
                file.write(line + "\n")
        except OSError as error:
            raise FpsolveError(
                f"Could not save a finished point in {self._folder}: {error.strerror}."
            ) from error

    def read(self) -> dict[Point, Row]:
        """Every whole line of every run. One that a kill cut short is passed over."""
        rows = {}
        for path in sorted(self._folder.glob("*.jsonl")):
            for line in path.read_bytes().splitlines():
                with suppress(ValueError, TypeError, KeyError, AttributeError):
                    entry = json.loads(line)
                    if entry["point"].keys() == set(self._names):
                        rows[tuple(entry["point"][name] for name in self._names)] = _row(entry)
        return rows


def _row(entry: dict[str, Any]) -> Row:
    quantities = {}
    for name, q in entry["quantities"].items():
        paths, exact = (Estimate(**q[key]) if q.get(key) else None for key in ("paths", "exact"))
        quantities[name] = Quantity(q["value"], q["error"], paths, q["agrees"], exact)
    return Row(int(entry["status"]), str(entry["message"]), quantities)
