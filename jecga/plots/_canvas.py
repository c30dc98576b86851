"""Grids of panels, and writing them out. Nothing here touches pyplot's global state."""

import io
import math
import warnings
from collections.abc import Collection

import matplotlib
from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"


def panels(titles: Collection[str], height: float = 2.9) -> Figure:
    """Return a figure with one empty panel for each title, in rows of `height` inches."""
    columns = min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    size = (6.4, 4.2) if columns == 1 else (max(3.6 * columns, 8.4), height * rows + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    for number, title in enumerate(titles, 1):
        axes = figure.add_subplot(rows, columns, number)
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """Return the bytes of a figure's file in the format `kind`, such as "png" or "svg"."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        if kind == "svg":  # its text stays text, and the viewer finds the glyphs
            warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(image, format=kind, dpi=130)
    return image.getvalue()
