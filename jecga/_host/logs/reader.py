"""Reading the points and values of an earlier log, or of any table with its columns."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jecga._checks import shown
from jecga._host.logs.columns import FIRST, LAST, Columns
from jecga._store import files
from jecga._user.tables import UNDECODED, Table, parse_number, read_table, tidy

_ROUNDING = 1e-14  # a spreadsheet keeps 15 digits


def read_log(
    path: Path, columns: Columns, lower: Float[np.ndarray, " D"], upper: Float[np.ndarray, " D"]
) -> tuple[Float[np.ndarray, "n D"], Float[np.ndarray, "n C"]]:
    """Return the points that the problem allows, and their values. A failed call has NaN."""
    files.check_exists(path, "log")
    names, dim = [*columns.variables, *columns.answers], len(columns.variables)
    table = read_table(path, names)
    places: list[Any] = [table.column(name) for name in names]
    _check_no_others(table, places)
    widths = [len(table.header), *(len(row.cells) for row in table.rows)]
    if table.cut_short and len(widths) > 1 and widths[-1] < widths[-2]:  # by a kill
        table = table._replace(rows=table.rows[:-1])
    for row in table.rows:
        if len(row.cells) <= max(places):
            raise table.error("it has too few cells. Mend or delete that row.", row)
    labels = columns.log_labels()
    worded = {
        places[place]
        for place, own in labels.items()
        if any("," in label or parse_number(label, ".") is None for label in own.values())
    }
    table = table.with_decimal(set(places) - worded)
    found = np.empty((len(table.rows), len(names)))
    for place, column in enumerate(places):
        if place in labels:
            found[:, place] = _indices(table, column, labels[place])
        else:
            found[:, place] = [table.number(row, column) for row in table.rows]
    values, answers = np.hsplit(found, [dim])
    whole = (values == values.round()) | ~columns.rounded
    points = columns.coordinates(values)
    margin = _ROUNDING * abs(points)
    margin[:, columns.logarithmic] += _ROUNDING
    with np.errstate(invalid="ignore"):
        inside = np.all(whole & (abs(points - points.clip(lower, upper)) <= margin), axis=1)
    if not (inside := inside & np.isfinite(points).all(axis=1)).any():
        raise table.error(
            "it has no row within the problem's bounds and choices. Give another log, or none."
        )
    if not inside.all():
        warnings.warn(
            f"{np.sum(~inside)} of the {len(inside)} rows of {path} are outside the problem's "
            "bounds or choices, and were left out.",
            stacklevel=5,
        )
    return points[inside].clip(lower, upper), answers[inside]


def _check_no_others(table: Table, places: Sequence[int]) -> None:
    """Refuse a table that has more variables than the problem."""
    first, last = table.column(FIRST[-1]), table.column(LAST[0])
    numbered = table.header[places[0]].lower() == "x0"
    for place, name in enumerate(table.header):
        between = first is not None and last is not None and first < place < last
        suspect = between or (numbered and re.fullmatch(r"(?i)x\d+", name))
        if suspect and place not in places and name.lower() not in ("", *FIRST, *LAST):
            raise table.error(
                f"it has a column {name!r} that this problem lacks, so its values are those of "
                "another problem. If they still hold, delete that column."
            )


def _indices(table: Table, column: int, labels: dict[str, str]) -> list[float]:
    """Return the index of each row's item, or NaN. `labels` maps earlier labels to today's."""
    cells = {row.cell(column): row for row in reversed(table.rows)}
    found: dict[Any, int] = {}

    def match(own: Any, form: Callable[[str, str], Any], taken: Any = ()) -> None:
        forms: dict[Any, list[int]] = {}
        for index, label in enumerate(own):
            forms.setdefault(form(tidy(label), "."), []).append(index)
        for cell in cells.keys() - found.keys():
            fitting = forms.get(form(str(cell), table.decimal if cell == str(cell) else "."), [])
            if len(fitting) == 1 and fitting[0] not in taken:
                found[cell] = fitting[0]

    match(labels.values(), lambda text, _: text)
    match(labels.values(), _as_resaved)
    match(labels.values(), lambda text, _: text.lstrip("'").casefold(), set(found.values()))
    by_content = set(found)
    match(labels, lambda text, _: text.lstrip("'"))
    numbered = [c for c in cells if c not in by_content and re.match(r"\d+: ", str(c))]
    # Earlier logs have such labels as "0: PosixPath", which hold only if the list is the same.
    places = [found.get(cell, len(labels)) for cell in numbered]
    if found.keys() & numbered and max(places) != len(labels) - 1:
        raise table.error(
            f"column {table.header[column]!r} names items by their places, as in {numbered[0]!r}, "
            f"and does not show that there were {len(labels)} as there are now. Replace those "
            f"labels by the items' own: {', '.join(labels.values())}."
        )
    for cell in sorted(cells.keys() - found.keys(), key=cells.__getitem__):
        if UNDECODED in str(cell) or not found:
            raise table.error(
                f"{cell!r} is none of the items {shown(list(labels.values()))}. Give a log of "
                "these items, or write their labels into this one.",
                cells[cell],
            )
    return [found.get(row.cell(column), np.nan) for row in table.rows]


def _as_resaved(text: str, decimal: str) -> str:
    """A spreadsheet drops an apostrophe, and writes a number or a truth in its own way."""
    if (number := parse_number(text, decimal)) is not None:
        return f"{number:.15g}"
    return text.lower() if text.lower() in ("true", "false") else text.lstrip("'")
