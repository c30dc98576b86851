"""A report's tables and pictures, written as Markdown, HTML and LaTeX. Names are always escaped."""

import base64
import html
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from markdown_it import MarkdownIt
from matplotlib.figure import Figure

from jecga._store import files
from jecga.plots._canvas import render
from jecga.studies._latex import Best, longtables

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 0; font-size: 1.25rem } p { margin: .4rem 0 .7rem; color: #4a5363 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px;
  display: block; overflow-x: auto }
th { border-bottom: 2px solid #1c2330; vertical-align: bottom } td { vertical-align: top }
th, td { padding: .25rem .6rem; text-align: left } td[style] { white-space: nowrap }
tbody tr:nth-child(even) { background: #f2f4f8 } img { max-width: 100% }
"""


class Table(NamedTuple):
    """A table whose first `names` columns tell the rows apart. The others hold figures."""

    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    names: int = 3

    def __str__(self) -> str:
        """Return the table as a section of Markdown, or "" if it has no rows."""
        head, *body = (
            f"| {' | '.join(map(_escaped, row))} |\n" for row in (self.header, *self.rows)
        )
        rule = " --- |" * self.names + " ---: |" * (len(self.header) - self.names)
        return _section(self.title, self.caption, f"{head}|{rule}\n{''.join(body)}") if body else ""


def picture(title: str, caption: str, figure: Figure) -> str:
    """Return a section of Markdown that has the figure embedded in it."""
    image = base64.b64encode(render(figure, "svg")).decode()
    return _section(
        title, caption, f'<img alt="{title}" src="data:image/svg+xml;base64,{image}">\n'
    )


def write_report(folder: Path, title: str, parts: Sequence[Table | str]) -> None:
    """Write report.html from tables and pieces of Markdown, and tables.md and tables.tex."""
    tables = [part for part in parts if isinstance(part, Table) and part.rows]
    files.write_text(folder / "tables.md", "\n".join(map(str, tables)))
    files.write_text(folder / "tables.tex", "\n".join(longtables(*table) for table in tables))
    text = "\n\n".join(map(str, parts))
    body, title = MarkdownIt().enable("table").render(text), html.escape(title)
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>\n{body}</html>\n"
    )
    files.write_text(folder / "report.html", page)


def _section(title: str, caption: str, body: str) -> str:
    """Return Markdown with a heading and a caption, which are escaped, above the `body`."""
    return f"## {_escaped(title)}\n\n{_escaped(caption)}\n\n{body}"


def _escaped(value: Any) -> str:
    """Return the Markdown that shows a value's text as it is, on one line."""
    text = re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", " ".join(str(value).split()))
    return f"**{text}**" if isinstance(value, Best) else text
