"""Telling the rows of a unit table apart: titles, the header, measuring units, notes and totals."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jecga._checks import InputError
from jecga._user.tables import Row, Table, is_number, parse_number
from jecga.problems._dispatch.measures import (
    FACTOR_ROW,
    NUMBER_RUN,
    Measure,
    combined,
    measure_of,
    scaling_words,
    split_label,
)
from jecga.problems._dispatch.operation import BLANK
from jecga.problems._dispatch.unit_columns import quantities_in

_SEARCHED = 200  # rows in which the header is sought, and rows of a table that is transposed
_TOTAL = (
    r"(?i)((grand|sub|system) ?)?(totals?|totale|sums?|summe|suma|somme|gesamt|average|avg|mean)"
    r"( capacity)?( \(?[kMG]W\)?)? ?:?"
)
_HINT_OF_A_TOTAL = r"(?i)\b((sub)?totals?|sums?|all|overall|combined|fleet|system|\u03c3)\b|\u2211"
_NOTE = r"(?i)(notes?|sources?)\b"
_SENTENCE = r"#|\*|.*[:.]( |$)|(\S+ ){4}"
_ADDED = "pmin", "linear", "a", "c", "quadratic", "constant"
_NO_UNIT = r"[(\[]?[-\u2013\u2014]?[)\]]?"


class Rows(NamedTuple):
    units: list[Row]
    measures: list[Row]  # of measuring units, or of factors
    totals: list[Row]
    notes: list[str]


def find_table(
    tables: list[Table], overrides: Mapping[str, str], name: str
) -> tuple[Table, list[str]]:
    """Return the table below the row that names most quantities, and the titles around it."""
    candidates = []
    for table, titles in [*((table, []) for table in tables), *map(_transposed, tables)]:
        for index, row in enumerate(table.rows[:_SEARCHED]):
            words = [cell for cell in row.filled if not is_number(cell)]
            named = quantities_in(words, overrides)
            # A header that names nothing is found too, so that it can be refused by name.
            heads = any(map(_has_numbers, table.rows[index + 1 : index + 4]))
            limits = {"pmin", "pmax"} <= named
            rank = limits, heads, len(named), table.delimiter != " " and len(words)
            candidates += [(rank, table, index, titles)] * (len(words) > 2 or len(named) > 1)
    if not candidates:
        raise InputError(
            f"{name} has no header row: it needs columns named pmin, pmax, a, b and c, and may "
            "have unit, e and f. Name other headers with columns= (--option columns.X=pmin)."
        )
    _, table, index, titles = max(candidates, key=lambda candidate: candidate[0])
    if len(sheets := {own.sheet: None for rank, own, *_ in candidates if all(rank[:2])}) > 1:
        raise InputError(
            f"{name} has unit tables on the sheets {', '.join(map(repr, sheets))}: choose one with "
            "sheet= (--option sheet=NAME)."
        )
    for row in table.rows[:index]:
        if table.delimiter != " " and _has_numbers(row):
            raise table.error("it has numbers above the header: move or remove them.", row)
    titles = [*titles, *(" ".join(row.filled) for row in table.rows[:index])]
    table = table.below(index)
    if table.name != name and not quantities_in(table.header[:1], overrides):
        # The corner has a word such as "Parameter", above the quantities.
        return table._replace(header=["unit", *table.header[1:]]), [*titles, table.header[0]]
    return table, titles


def sort_rows(table: Table, roles: Mapping[str, int], name_column: int | None) -> Rows:
    rows = Rows([], [], [], [])
    for row in table.rows:
        name = row.filled[0] if name_column is None else str(row.cell(name_column))
        text = " ".join(row.filled)
        is_note = re.match(_NOTE, text) or (len(row.filled) == 1 and re.match(_SENTENCE, text))
        if re.fullmatch(_TOTAL, name or row.filled[0]):
            rows.totals.append(row)
        elif re.fullmatch(FACTOR_ROW, name) or _gives_units(row, roles.values()):
            rows.measures.append(row)
        elif is_note and not re.search(NUMBER_RUN, text):
            rows.notes.append(text)
        else:
            rows.units.append(row)
    return rows


def column_measure(table: Table, column: int, rows: Iterable[Row]) -> Measure:
    """Return what a column's header, and its cells in the rows of measures, say about it."""
    label = f"column {table.header[column]!r}"
    name, measure = split_label(table.header[column])
    # Only columns= lets such words into a name.
    if scaling_words(name) or re.search(r"(?i)\b(100+|0[.,]0*1|[kg]w)\b|%", name):
        raise InputError(
            f"{label} may have a factor or a unit among its words. Rename it to a name and then a "
            "factor or a unit, as in 'pmax (kW)'."
        )
    for cell in (row.cell(column) for row in rows):
        factor = parse_number(cell, table.decimal)
        is_round = factor and factor > 0 and math.log10(factor) % 1 == 0
        own = Measure(factor) if is_round else measure_of(str(cell))
        if own is None and not re.fullmatch(_NO_UNIT, str(cell)):
            raise InputError(
                f"{label} holds {cell!r} in a row of units or factors: write a unit "
                "such as MW or $/MWh, or a power of ten."
            )
        measure = combined(measure, own or Measure(), label)
    return measure


def check_remarks(table: Table, remarks: Iterable[str], power: str) -> None:
    """Refuse a factor or a unit in a title or a note, which does not say what it is for."""
    for remark in remarks:
        if words := scaling_words(remark, power):
            raise table.error(
                f"{remark!r} has {words!r} outside the columns' headers. Move it to the header of "
                "each column that it is for, as in 'c (x 1000)' or 'pmax (kW)', or remove it."
            )


def check_totals(
    table: Table,
    totals: list[Row],
    roles: Mapping[str, int],
    units: Sequence[Mapping[str, float]],
    names: Sequence[str],
) -> None:
    """Only its label makes a row a total. Refuse a row whose numbers speak against its label."""
    terms = ["pmax", *(role for role in units[0] if role in _ADDED)]
    numbers = np.array([[unit[role] for role in terms] for unit in units])
    for row in totals:
        pmax, linear = (parse_number(row.cell(roles[r]), table.decimal) for r in ("pmax", "linear"))
        if pmax and linear and not _adds_up(pmax, numbers[:, 0].sum()):
            raise table.error(
                f"{row.filled[0]!r} has a cost like a unit, and its pmax is not the sum of the "
                "others. Rename it if it is a unit, or else remove it.",
                row,
            )
    # Small tables of round numbers can add up in a few columns by chance.
    matches = _adds_up(numbers, numbers.sum(axis=0) - numbers) & (len(units) > 2)
    for place, (row, name) in enumerate(zip(table.rows, names, strict=True)):
        unnamed = not name and any(names[1:2])
        suspect = matches[place, 0] if unnamed else len(terms) == 5 and matches[place].all()
        suspect &= place in (0, len(units) - 1)
        if re.search(_HINT_OF_A_TOTAL, name):  # perhaps of only some rows next to it
            sides = numbers[:place, 0][::-1], numbers[place + 1 :, 0]
            suspect |= any(_adds_up(numbers[place, 0], side.cumsum()[1:]).any() for side in sides)
        if suspect:
            raise table.error(
                "it is the sum of other rows, and may be their total or a unit. Remove it if it is "
                "a total, or else give it a plain name and put it between two other units.",
                row,
            )


def _adds_up(value: Any, total: Any) -> Any:
    return np.isclose(value, total, rtol=1e-3, atol=0)


def _has_numbers(row: Row) -> bool:
    return sum(map(is_number, row.cells)) > 2


def _gives_units(row: Row, columns: Iterable[int]) -> bool:
    cells = [str(row.cell(column)) for column in columns]
    words = [cell for cell in cells if not re.fullmatch(_NO_UNIT, cell)]
    if not words:
        return set(row.cells) <= set(BLANK)
    return not any(map(is_number, words)) and any(map(measure_of, words))


def _transposed(table: Table) -> tuple[Table, list[str]]:
    """Return the table with a row for each column, and its titles, which fill one cell each."""
    rows = [row.cells for row in table.rows if len(row.filled) > 1] * (len(table.rows) <= _SEARCHED)
    columns = enumerate(itertools.zip_longest(*rows, fillvalue=""), 1)
    turned = table._replace(
        name=f"{table.name} (read transposed, so that rows and columns have changed places)",
        rows=[row for line, cells in columns if (row := Row(line, list(cells))).filled],
    )
    return turned, [row.filled[0] for row in table.rows if len(row.filled) == 1]
