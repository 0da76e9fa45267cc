"""The record of which files in a folder are fpsolve's, and so may be replaced."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path

MANIFEST = ".fpsolve-files.json"


@dataclass(frozen=True)
class Entry:
    """A file as fpsolve wrote it. Once edited it is the user's."""

    file: str
    group: str
    size: int
    modified: int
    sha256: str

    def describes(self, path: Path) -> bool:
        try:
            if path.is_symlink() or (found := path.stat()).st_size != self.size:
                return False
            if found.st_mtime_ns == self.modified:
                return True
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() == self.sha256
        except OSError:
            return False


def read_manifest(directory: Path) -> dict[str, Entry]:
    """The entries by the names that the files were meant to have. A damaged record claims nothing."""
    try:
        entries = {name: Entry(**e) for name, e in json.loads((directory / MANIFEST).read_bytes()).items()}
        return {name: entry for name, entry in entries.items() if Path(entry.file).name == entry.file}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def write_manifest(directory: Path, entries: Mapping[str, Entry]) -> None:
    draft = directory / f"{MANIFEST}.draft"
    write_durably(draft, json.dumps({name: asdict(entry) for name, entry in entries.items()}).encode())
    draft.replace(directory / MANIFEST)


def write_durably(path: Path, content: bytes) -> None:
    """Write through to the disk, which is also when a full one says so."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def ours_and_foreign(directory: Path) -> tuple[dict[str, Entry], set[str]]:
    """The entries whose files are untouched, and the names of everything else in the folder."""
    ours = {name: e for name, e in read_manifest(directory).items() if e.describes(directory / e.file)}
    return ours, set(os.listdir(directory)) - {entry.file for entry in ours.values()}


def free_name(name: str, foreign: Container[str]) -> str:
    """The name itself, or else one like report.fpsolve.html."""
    if name not in foreign:
        return name
    stem, suffix = os.path.splitext(name)
    candidates = (f"{stem}.fpsolve{n if n > 1 else ''}{suffix}" for n in count(1))
    return next(candidate for candidate in candidates if candidate not in foreign)
