"""A result on screen: in a window, in an image file, or in a notebook."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from fpsolve._errors import InputError
from fpsolve._parallel import together
from fpsolve._results.figures.convergence import convergence
from fpsolve._results.figures.picture import Picture, render
from fpsolve._results.files.folder import Location
from fpsolve._results.presentation import Presentation
from fpsolve._results.report import page as report

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py import MPI


def pictures(result: Presentation) -> Iterator[Picture]:
    """The result's pictures, the main one first. Each step is collective."""
    yield from result._pictures()
    yield from convergence(result)


def plot(result: Presentation, path: Location | None, name: str | None) -> Figure | None:
    names = []
    for picture in pictures(result):
        if name in (None, picture.name):
            break
        names.append(picture.name)
    else:
        raise InputError(f"There is no figure {name or 'to draw'}. There are: {', '.join(names) or 'none'}.")
    return show(picture, path, result.comm)


def show(picture: Picture, path: Location | None, comm: MPI.Intracomm) -> Figure | None:
    """On screen, or else in a file. Rank 0 returns the figure. Collective."""
    figure = None
    with together(comm):
        if comm.rank == 0:
            figure = _on_screen(picture) if path is None else _write(picture, Path(path).expanduser())
    return figure


def _write(picture: Picture, path: Path) -> Figure:
    figure = picture.figure()
    suffix, known = path.suffix[1:].lower(), figure.canvas.get_supported_filetypes()
    if suffix not in known:
        raise InputError(f"{path} does not end in a kind of image. Use .png, .pdf or .svg.")
    try:
        path.write_bytes(render(figure, suffix))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check its folder.") from None
    return figure


def _on_screen(picture: Picture) -> Figure:
    from matplotlib import pyplot

    figure = picture.figure(pyplot.figure)
    if figure.canvas.required_interactive_framework:
        pyplot.show()
    else:
        pyplot.close(figure)  # a notebook shows what is returned, and would show it twice
    return figure


def notebook_html(result: Presentation) -> str:
    """The tables and, unless other ranks would have to help, the main picture."""
    first = next(pictures(result), None) if result.comm.size == 1 else None
    return report.fragment(result, [(first, first.png())] if first else [])
