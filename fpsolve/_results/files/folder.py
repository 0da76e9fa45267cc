"""Writing files into a folder all together or not at all, beside files that are not ours.

New files are staged in a hidden folder. One rename of that folder commits them; then they move
into place. If that is cut short, `find` still sees the new set and the next writer finishes the move.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from fpsolve._errors import FpsolveError, InputError
from fpsolve._parallel import on_root, together
from fpsolve._results.files.manifest import (
    MANIFEST,
    Entry,
    free_name,
    ours_and_foreign,
    read_manifest,
    write_durably,
    write_manifest,
)

if TYPE_CHECKING:
    from mpi4py import MPI

type Location = str | os.PathLike[str]

_STAGING = ".fpsolve-staging"
_COMMITTED = ".fpsolve-committed"


@dataclass
class Stage:
    """Files on their way into a folder. Any one rank may write each."""

    directory: Path
    group: str
    foreign: set[str]
    entries: dict[str, Entry] = field(default_factory=dict)
    failure: OSError | None = None
    # After the commit: a sentence for each file that had to take another name.
    notes: list[str] = field(default_factory=list)

    def name(self, name: str) -> str:
        """What the file will be called."""
        return free_name(name, self.foreign)

    def write(self, name: str, content: str | bytes) -> None:
        """Stage a file. A failure is raised at the end, when all ranks can raise it."""
        data = content.encode() if isinstance(content, str) else content
        path = self.directory / _STAGING / name
        try:
            if self.failure is None:
                write_durably(path, data)
                digest = hashlib.sha256(data).hexdigest()
                self.entries[name] = Entry(
                    self.name(name), self.group, len(data), path.stat().st_mtime_ns, digest
                )
        except OSError as error:
            self.failure = error


@contextmanager
def writing(directory: Location, comm: MPI.Intracomm, keep: bool = False, group: str = "") -> Iterator[Stage]:
    """Commit what the block stages. Our other files of the group go, unless `keep`. Collective."""
    folder = Path(directory).expanduser()
    try:
        with ExitStack() as cleanup:
            stage = Stage(folder, group, on_root(comm, lambda: _begin(folder, cleanup)))
            yield stage
            with together(comm):
                if stage.failure is not None:
                    raise stage.failure
            shares = comm.gather(stage.entries) or []
            entries = {name: entry for share in shares for name, entry in share.items()}
            stage.notes += on_root(comm, lambda: _commit(folder, entries, None if keep else group))
    except OSError as error:
        raise FpsolveError(
            f"Could not write into {folder}: {error.strerror or error}. What was there is unharmed. "
            "Make room, or choose another folder."
        ) from error


def find(directory: Location, name: str) -> Path:
    """Where the latest committed file of that name is, if there is one."""
    folder = Path(directory).expanduser()
    committed = folder / _COMMITTED
    entries = read_manifest(committed if (committed / MANIFEST).exists() else folder)
    if (committed / name).exists():
        return committed / name
    return folder / (entries[name].file if name in entries else name)


def check_destination(directory: Location, comm: MPI.Intracomm | None) -> None:
    """Refuse a folder that cannot be written, before any work is spent. Collective, given ranks."""

    def check() -> None:
        folder = Path(directory).expanduser().absolute()
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"Cannot save into {directory}: {nearest} is not a folder. Name a folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"Cannot save into {directory}: {nearest} is read-only. Name another folder.")

    on_root(comm, check) if comm else check()


def _begin(folder: Path, cleanup: ExitStack) -> set[str]:
    """Wait for other writers, clear up after dead ones, and list the foreign files."""
    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    cleanup.callback(os.close, handle)
    with suppress(OSError):  # some cluster file systems have no locks
        fcntl.flock(handle, fcntl.LOCK_EX)
    _move_into_place(folder)
    shutil.rmtree(folder / _STAGING, ignore_errors=True)
    (folder / _STAGING).mkdir()
    cleanup.callback(shutil.rmtree, folder / _STAGING, ignore_errors=True)
    return ours_and_foreign(folder)[1]


def _commit(folder: Path, entries: dict[str, Entry], dropped_group: str | None) -> list[str]:
    kept = {name: entry for name, entry in read_manifest(folder).items() if entry.group != dropped_group}
    write_manifest(folder / _STAGING, kept | entries)
    (folder / _STAGING).rename(folder / _COMMITTED)
    _move_into_place(folder)
    return [
        f"{folder / name} is not as fpsolve wrote it, so it was left alone; the new one is {entry.file}."
        for name, entry in read_manifest(folder).items()
        if name in entries and entry.file != name
    ]


def _move_into_place(folder: Path) -> None:
    """Finish a commit. It may be cut short and repeated at any point."""
    committed = folder / _COMMITTED
    if (committed / MANIFEST).exists():
        entries, (old, foreign) = read_manifest(committed), ours_and_foreign(folder)
        waiting = [name for name in entries if (committed / name).exists()]
        if late := [name for name in waiting if entries[name].file in foreign]:
            entries |= {name: replace(entries[name], file=free_name(name, foreign)) for name in late}
            write_manifest(committed, entries)
        for name in waiting:
            (committed / name).replace(folder / entries[name].file)
        for stale in {entry.file for entry in old.values()} - {entry.file for entry in entries.values()}:
            (folder / stale).unlink()
        (committed / MANIFEST).replace(folder / MANIFEST)
    shutil.rmtree(committed, ignore_errors=True)
