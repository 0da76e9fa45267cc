"""A figure that is ready to draw, and the house style."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fpsolve._model.parse.names import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31", "#7B3294")
PDE_COLOUR, PATHS_COLOUR = COLOURS[0], COLOURS[4]
DOTS_PER_INCH = 180

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "figure.titlesize": 10.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "text.usetex": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}
_TICK_LABEL = re.compile(r"\$(\\times|\\mathdefault|[-+−\d.^{}])*\$")


@dataclass(frozen=True)
class Picture:
    """`draw` fills an empty figure. It runs on one rank, so whatever it shows is gathered already.

    What it labels goes into the legend, after any entries that it returns.
    """

    name: str
    caption: str
    size: tuple[float, float]  # inches
    draw: Callable[[Figure], Sequence[Artist] | None]

    def figure(self, make: Callable[..., Figure] | None = None) -> Figure:
        """The drawn figure. pyplot does not know of it, unless `make` is `pyplot.figure`."""
        from matplotlib.figure import Figure
        from matplotlib.text import Text

        with _house_style():
            figure = (make or Figure)(figsize=self.size, layout="constrained")
            _legend(figure, self.draw(figure) or ())
            for text in figure.findobj(Text):
                words = text.get_text()
                text.set_text("\n".join(map(printable, words.split("\n"))))
                if "$" in words and not _TICK_LABEL.fullmatch(words):
                    text.set_parse_math(False)
            if make:
                figure.draw_without_rendering()  # ticks take their style when first drawn
        return figure

    def png(self) -> bytes:
        return render(self.figure(), "png")


def _legend(figure: Figure, extra: Sequence[Artist]) -> None:
    """One legend under the figure, with each label once."""
    entries = {str(handle.get_label()): handle for handle in extra}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    shown = list(entries)[:18]
    if shown:
        columns = max(1, int(figure.get_figwidth() / (0.6 + 0.075 * max(map(len, shown)))))
        columns = math.ceil(len(shown) / math.ceil(len(shown) / columns))
        figure.legend([entries[name] for name in shown], shown, loc="outside lower center", ncols=columns)


def render(figure: Figure, file_format: str) -> bytes:
    buffer = io.BytesIO()
    with _house_style():
        figure.savefig(buffer, format=file_format, dpi=DOTS_PER_INCH)
    return buffer.getvalue()


@contextmanager
def _house_style() -> Iterator[None]:
    import matplotlib
    from matplotlib.rcsetup import cycler

    with (
        matplotlib.rc_context({**_STYLE, "axes.prop_cycle": cycler(color=COLOURS)}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(name: str, longest: int = 40) -> str:
    """A user's name, short enough for a panel, and safe from legends' habit of dropping `_names`."""
    text = name if len(name) <= longest else name[: longest - 1] + "…"
    return f" {text}" if text.startswith("_") else text
