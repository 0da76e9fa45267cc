"""Saving a result: the numbers first, so that nothing that comes later can lose them."""

from __future__ import annotations

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata

import numpy as np

from fpsolve._parallel import on_root, together
from fpsolve._results.figures.picture import Picture
from fpsolve._results.files.archive import pack, write_fields
from fpsolve._results.files.document import plain
from fpsolve._results.files.folder import Location, Stage, check_destination, writing
from fpsolve._results.files.paraview import write_paraview
from fpsolve._results.presentation import Presentation
from fpsolve._results.report import page as report
from fpsolve._results.report.tables import Table

_GROUP = "result"
_PACKAGES = "fpsolve fenics-dolfinx dolfinx-solver-real petsc4py mmgpy numba numpy scipy sympy"


def save(result: Presentation, directory: Location) -> list[str]:
    """Only a failure to write the numbers is raised; any later one becomes a sentence. Collective."""
    comm = result.comm
    check_destination(directory, comm)
    versions = result.versions or on_root(comm, _versions)
    with writing(directory, comm, group=_GROUP) as stage:
        _stage_numbers(result, stage, dict(versions))
    notes = list(stage.notes)

    @contextmanager
    def adding() -> Iterator[Stage]:
        with writing(directory, comm, keep=True, group=_GROUP) as stage:
            yield stage
        notes.extend(stage.notes)

    if result._main.fields is not None:
        with _excused("The fields for ParaView", notes), adding() as stage:
            write_paraview(result, stage)
    for what, write in result._own_files().items():
        with _excused(what, notes), adding() as stage:
            write(stage)
    tables: list[Table] = []
    with _excused("The spreadsheets", notes), adding() as stage, together(comm):
        if comm.rank == 0:
            _stage_sheets(result._sheets(), stage)
    with _excused("The quantiles and modes", notes), adding() as stage:
        tables, full = result._distributions()
        if comm.rank == 0:
            _stage_sheets(full, stage)
    images = _images(result, notes)
    with _excused("The figures and the report", notes), adding() as stage, together(comm):
        if comm.rank == 0:
            for picture, png in images:
                stage.write(f"{picture.name}.png", png)
            stage.write("report.html", report.page(result, tables, images, versions, notes))
    return notes


def _stage_numbers(result: Presentation, stage: Stage, versions: dict[str, str]) -> None:
    arrays: dict[str, np.ndarray] = {}
    for method, answer in result._answers.items():
        if result.comm.rank == 0:  # another rank may not have them yet
            arrays |= {f"{method}/{name}": array for name, array in answer.arrays.items()}
        if answer.fields is not None:
            description = json.dumps(plain(write_fields(answer.fields, stage)))
            arrays[f"fields/{method}"] = np.frombuffer(description.encode(), np.uint8)
    with together(result.comm):
        if result.comm.rank == 0:
            stage.write("result.json", json.dumps(result._document() | {"versions": versions}, indent=1))
            for name, content in result.problem.files().items():
                stage.write(name, content)
                arrays[f"problem/{name}"] = np.frombuffer(content, np.uint8)
            stage.write("arrays.npz", pack(arrays))


def _stage_sheets(tables: dict[str, Table], stage: Stage) -> None:
    for name, table in tables.items():
        if table.rows:
            stage.write(f"{name}.csv", table.csv())


def _images(result: Presentation, notes: list[str]) -> list[tuple[Picture, bytes]]:
    """Every picture that can be drawn, on rank 0."""
    images = []
    with _excused("Some figures", notes):
        for picture in result._all_pictures():
            with _excused(f"The figure {picture.name}", notes), together(result.comm):
                if result.comm.rank == 0:
                    images.append((picture, picture.png()))
    return images


@contextmanager
def _excused(what: str, notes: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = getattr(error.__cause__, "strerror", None) or f"{type(error).__name__}: {error}"
        notes.append(f"{what} could not be saved ({cause}). The numbers are saved.")


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
