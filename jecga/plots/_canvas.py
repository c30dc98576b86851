"""Grids of panels, and writing them out. Nothing here touches pyplot's global state."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_DASHES = "solid", "dashed", "dotted", "dashdot"


def panels(count: int, height: float = 2.9) -> tuple[Figure, list[Axes]]:
    columns = min(count, 3 if count != 4 else 2)
    rows = math.ceil(count / columns)
    size = (6.4, 4.2) if count == 1 else (max(3.6 * columns, 8.4), height * rows + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    grid = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, grid


def line_style(index: int) -> dict[str, Any]:
    dashes = _DASHES[index // len(COLOURS) % len(_DASHES)]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes}


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=10, parse_math=False)


def legend(figure: Figure, names: Sequence[str]) -> None:
    handles = [Line2D([], [], **line_style(index)) for index in range(len(names))]
    columns = max(1, int(figure.get_figwidth() * 11) // (max(map(len, names)) + 8))
    placed = figure.legend(
        handles, [" "] * len(names), loc="outside upper center", ncols=columns, frameon=False
    )
    # Set afterwards: Matplotlib would hide a name that starts with _, and typeset one with $.
    for text, name in zip(placed.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def render(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        if kind == "svg":  # its text stays text, and the viewer finds the glyphs
            warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(image, format=kind, dpi=130)
    return image.getvalue()
