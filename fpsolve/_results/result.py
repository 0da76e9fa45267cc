"""What a question returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fpsolve._results.presentation import Presentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fpsolve._results.files.folder import Location


class Result(Presentation):
    """The answer to a question: a read-only mapping from a quantity's name to its value and error.

    Calling it evaluates a field. Everything is in the user's coordinates. Under MPI, all ranks must
    call the methods that use fields, figures or files; any one rank may read and print the numbers.
    """

    def plot(self, path: Location | None = None, name: str | None = None) -> Figure | None:
        """The first figure, or the named one, shown or else written to `path`. Rank 0 returns it."""
        from fpsolve._results.display import plot

        return plot(self, path, name)

    def save(self, directory: Location) -> list[str]:
        """Write numbers, fields, figures and the report. Returns a sentence on each thing that went amiss."""
        from fpsolve._results.saving import save

        return save(self, directory)

    def _repr_html_(self) -> str:
        from fpsolve._results.display import notebook_html

        return notebook_html(self)
