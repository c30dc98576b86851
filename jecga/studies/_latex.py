"""Tables that pdflatex sets within the page. They need the packages booktabs and longtable."""

import re
from collections.abc import Sequence
from typing import Any

from pylatexenc.latexencode import unicode_to_latex

# Widths are in digits of the small size, each half an em.
_LINE, _GAP = 78, 1.5  # what the narrowest standard class holds, and the gap between columns
_FOR_NAMES, _HEADING = 36, 11  # for all names beside figures, and for a heading above figures
# What pdflatex cannot set without more packages: all but Latin, Greek and a few signs, and the
# Latin letters that its default fonts lack.
_UNSET = re.compile(
    "[^ -~\xa1-\u017e\u0391-\u03c9\u2013\u2014\u2019\u2212\u2264\u2265]|[«»ÐðÞþĄąĐđĘęĮįŉŊŋŲų\u03a2]"
)


class Best(str):
    """The text of a table's cell that is to be set in bold."""


def longtables(
    title: str, caption: str, header: Sequence[str], rows: Sequence[Sequence[Any]], names: int
) -> str:
    """Return a table as LaTeX. Columns that do not fit go on in further tables.

    The first `names` columns tell the rows apart. They wrap, and stand in each of those tables.
    """
    widths = [
        max(min(_width(heading), _HEADING), *map(_width, cells))
        for heading, *cells in zip(header, *rows, strict=True)
    ]
    while sum(widths[:names]) > (_FOR_NAMES if header[names:] else _LINE - _GAP * names):
        widths[widths.index(max(widths[:names]))] -= 1
    parts = [list(range(names))]
    for column in range(names, len(header)):
        if sum(widths[c] + _GAP for c in (*parts[-1], column)) > _LINE:
            parts.append(list(range(names)))
        parts[-1].append(column)
    lines = []
    for columns in parts:
        head, *body = (
            " & ".join(_cell(row[c], widths[c], c < names) for c in columns) + r" \\"
            for row in (header, *rows)
        )
        lines += [
            r"\begingroup\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\begin{{longtable}}{{{('l' * names).ljust(len(columns), 'r')}}}",
            rf"\caption{{{_escaped(f'{title}. {caption}')}}} \\",
            rf"\toprule {head} \midrule \endfirsthead",
            rf"\toprule {head} \midrule \endhead",
            *body,
            "\\bottomrule\n\\end{longtable}\\endgroup\n",
        ]
        caption = "Continued."
    return "\n".join(lines)


def _cell(value: Any, width: float, is_name: bool) -> str:
    """Return a cell's LaTeX, in a box where it wraps if it is wider than `width` digits."""
    if _width(value) <= width:
        # Braces keep a leading [ or * from being read as part of the last row's \\.
        return (r"\textbf{%s}" if isinstance(value, Best) else "{%s}") % _escaped(value)
    words = (
        r"\allowbreak{}".join(map(_escaped, word)) if _width(word) > width else _escaped(word)
        for word in str(value).split()
    )
    side = "right" if is_name else "left"
    return rf"\parbox[t]{{{width / 2:.1f}em}}{{\ragged{side}\strut {' '.join(words)}\strut}}"


def _settable(value: Any) -> str:
    """Return a value's text on one line, with code points for what pdflatex cannot set."""
    return _UNSET.sub(lambda found: f"U+{ord(found[0]):04X}", " ".join(str(value).split()))


def _escaped(value: Any) -> str:
    """Return the LaTeX that sets a value's text as it is."""
    return unicode_to_latex(_settable(value)).replace("|", r"\textbar{}")


def _width(value: Any) -> float:
    """Estimate the width of a value's text in digits, allowing for wide letters and bold."""
    text = _settable(value)
    plain = len(text) + len(re.findall("[A-Zmw=%&+@<>]", text)) / 2
    return plain * 1.15 if isinstance(value, Best) else plain
