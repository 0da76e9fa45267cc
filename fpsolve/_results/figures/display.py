"""A picture in a window, or in an image file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from fpsolve._errors import InputError
from fpsolve._parallel import together
from fpsolve._results.figures.picture import Picture, render
from fpsolve._results.files.folder import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py import MPI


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
