"""What a question returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fpsolve._errors import InputError
from fpsolve._results.figures.display import show
from fpsolve._results.files.folder import Location
from fpsolve._results.presentation import Presentation
from fpsolve._supervision.silence import with_silenced_methods

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@with_silenced_methods
class Result(Presentation):
    """The answer to a question: a read-only mapping from a quantity's name to its value and error.

    Calling it evaluates a field. Everything is in the user's coordinates. Under MPI, all ranks must
    call the methods that use fields, figures or files; any one rank may read and print the numbers.
    """

    def plot(self, path: Location | None = None, name: str | None = None) -> Figure | None:
        """The first figure, or the named one, shown or else written to `path`. Rank 0 returns it."""
        names = []
        for picture in self._all_pictures():
            if name in (None, picture.name):
                return show(picture, path, self.comm)
            names.append(picture.name)
        raise InputError(f"There is no figure {name or 'to draw'}. There are: {', '.join(names) or 'none'}.")

    def save(self, directory: Location) -> list[str]:
        """Write numbers, fields, figures and the report. Returns a sentence on each thing that went amiss."""
        from fpsolve._results.saving import save

        return save(self, directory)

    def _repr_html_(self) -> str:
        """The tables and, unless other ranks would have to help, the main picture."""
        from fpsolve._results.report.page import fragment

        first = next(self._all_pictures(), None) if self.comm.size == 1 else None
        return fragment(self, [(first, first.png())] if first else [])
