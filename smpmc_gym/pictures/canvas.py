"""The figure that all pictures draw on. Importing this module needs Matplotlib."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from smpmc_gym.policy.output import PathLike, as_path, write_bytes
from smpmc_gym.policy.text import printable, shortened

INK = "#1f2933"
GREY = "#8a949e"
# Colours that stay apart under colour blindness, six of them from Okabe and Ito's palette.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#5e3c99")

_MOST_PIXELS = 40_000_000
_MOST_PIXELS_A_SIDE = 60_000
_STYLE = {
    # A name with dollar signs is text, not a formula.
    "text.parse_math": False,
    "font.size": 10,
    "text.color": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "legend.frameon": False,
}


class Picture(Figure):
    """A figure that opens no window, and that a notebook shows without pyplot."""

    def encoded(self, kind: str) -> bytes:
        """Return the figure as a file of a format such as "png" or "svg"."""
        buffer = io.BytesIO()
        self.savefig(buffer, format=kind, dpi="figure", facecolor="white")
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png")


@contextmanager
def drawing(width: float, height: float, path: PathLike | None) -> Iterator[tuple[Picture, Axes]]:
    """Give a figure of this size in inches, and afterwards write it to `path` if there is one."""
    dpi = min(130, (_MOST_PIXELS / width / height) ** 0.5, _MOST_PIXELS_A_SIDE / max(width, height))
    with matplotlib.style.context(["default", _STYLE]):
        picture = Picture((width, height), dpi, layout="constrained")
        FigureCanvasAgg(picture)
        yield picture, picture.add_subplot()
        if path is not None:
            write_bytes(path, picture.encoded(_format_of(path, picture)))


def add_legend(axes: Axes, keys: Sequence[Artist], names: Sequence[str]) -> None:
    """Add a legend. Names are set last, as older Matplotlib drops one that starts with `_`."""
    legend = axes.legend(keys, ["-"] * len(keys), loc="upper left", bbox_to_anchor=(1.01, 1))
    for text, name in zip(legend.texts, names, strict=True):
        text.set_text(name)


def label(text: str, width: int, lines: int = 1) -> str:
    """Fit any text into so many lines of so many characters."""
    text = printable(text)
    if len(wrapped := textwrap.wrap(text, width)) <= lines:
        return "\n".join(wrapped)
    return "\n".join(textwrap.wrap(shortened(text, width * lines), width))


def _format_of(path: PathLike, picture: Picture) -> str:
    kind = as_path(path).suffix.lower().removeprefix(".")
    if kind not in picture.canvas.get_supported_filetypes():
        raise ValueError(f"path must end in a picture format such as .png, .svg or .pdf: {path}")
    return kind
