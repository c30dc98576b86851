"""Reading the points and values of an earlier log, or of any table with its columns."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jecga._checks import shown
from jecga._host.arrays import Answers, Point, Points
from jecga._host.logs.columns import FIRST, LAST, Columns
from jecga._store import files
from jecga._user.tables import UNDECODED, Table, parse_number, read_table, tidy

_ROUNDING = 1e-14  # a spreadsheet keeps 15 digits


def read_log(path: Path, columns: Columns, lower: Point, upper: Point) -> tuple[Points, Answers]:
    """Return a table's points that the problem allows, and their values. A failed call has NaN."""
    files.check_exists(path, "log")
    table = read_table(path, names := columns.variables + columns.answers)
    places: list[Any] = [*map(table.column, names)]
    _check_no_others(table, places)
    widths = [len(table.header), *(len(row.cells) for row in table.rows)][-2:]
    if table.cut_short and widths[-1] < widths[0]:  # by a kill
        table.rows.pop()
    for row in table.rows:
        if len(row.cells) <= max(places):
            raise table.error("it has too few cells. Mend or delete that row.", row)
    table = table.with_decimal({*places} - {places[place] for place in columns.labels})
    found = [
        _indices(table, column, columns.labels[place])
        if place in columns.labels
        else [table.number(row, column) for row in table.rows]
        for place, column in enumerate(places)
    ]
    values, answers = np.hsplit(np.transpose(found), [len(lower)])
    points = columns.coordinates(values)
    inside = points.clip(lower, upper)
    close = np.isclose(points, inside, _ROUNDING, _ROUNDING * columns.logarithmic)
    whole = (values == values.round()) | ~columns.rounded
    if not (allowed := np.all(close & whole & np.isfinite(points), axis=1)).any():
        raise table.error(
            "it has no row within the problem's bounds and choices. Give another log, or none."
        )
    if not allowed.all():
        warnings.warn(
            f"{np.sum(~allowed)} of the {len(allowed)} rows of {path} are outside the problem's "
            "bounds or choices, and were left out.",
            stacklevel=5,
        )
    return inside[allowed], answers[allowed].astype(float)


def _check_no_others(table: Table, places: list[int]) -> None:
    """Refuse a table that has more variables than the problem, whose columns are at `places`."""
    first, last = table.column(FIRST[-1]), table.column(LAST[0])
    numbered = table.header[places[0]].lower() == "x0"
    for place, name in enumerate(table.header):
        between = first is not None and first < place < (last or 0)
        suspect = between or (numbered and re.fullmatch(r"(?i)x\d+", name))
        if suspect and place not in places and name.lower() not in ("", *FIRST):
            raise table.error(
                f"it has a column {name!r} that this problem lacks, so its values are those of "
                "another problem. If they still hold, delete that column."
            )


def _indices(table: Table, column: int, labels: dict[str, str]) -> list[float]:
    """Return the index of each row's item, or NaN. `labels` maps earlier labels to today's."""
    today, earlier = ([*map(tidy, own)] for own in (labels.values(), labels))
    resaved = [_as_resaved(label, ".") for label in today]
    cells: list[Any] = [row.cell(column) for row in table.rows]
    found: dict[Any, float] = {}
    for cell in {*cells}:
        for own, form in (
            (today, cell),
            (resaved, _as_resaved(cell, table.decimal)),
            (earlier, cell),
        ):
            if own.count(form) == 1:
                found.setdefault(cell, own.index(form))
    # Earlier logs have such labels as "0: PosixPath", which hold only if the list is the same.
    numbered = {cell for cell in {*cells} - {*today} if re.match(r"\d+: ", str(cell))}
    if numbered & found.keys() and (numbered - found.keys() or earlier[-1] not in numbered):
        raise table.error(
            f"column {table.header[column]!r} names items by their places, as in {min(numbered)!r},"
            f" and does not show that there were {len(labels)} as there are now. Replace those "
            f"labels by the items' own: {', '.join(today)}."
        )
    for cell, row in zip(cells, table.rows, strict=True):
        if not found or (cell not in found and UNDECODED in str(cell)):
            raise table.error(
                f"{cell!r} is none of the items {shown(today)}. Give a log of these items, or "
                "write their labels into this one.",
                row,
            )
    return [found.get(cell, np.nan) for cell in cells]


def _as_resaved(cell: Any, decimal: str) -> str:
    """Return a form of the cell that a spreadsheet keeps, though it rewrites numbers and truths."""
    if (number := parse_number(cell, decimal)) is not None:
        return f"{number:.15g}"
    return cell.lower() if cell.lower() in ("true", "false") else cell.lstrip("'")
