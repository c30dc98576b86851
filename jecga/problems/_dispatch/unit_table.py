"""Reading a table of generating units as people save it, with titles, notes and totals."""

import functools
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jecga._checks import MAX_DIM, InputError
from jecga._user.tables import (
    UNDECODED,
    Cell,
    Row,
    Table,
    find_table,
    is_number,
    parse_number,
    readings,
)
from jecga.problems._dispatch.columns import (
    NEEDED,
    RAMPS,
    VALVE,
    Columns,
    Overrides,
    assign_roles,
    check_letters,
    checked_overrides,
    role_of,
)
from jecga.problems._dispatch.labels import (
    DECIMAL_OPTION,
    FACTOR_ROW,
    NUMBER_RUN,
    Measure,
    factors_of,
    measure_of,
    merged,
    scaling_words,
    split_label,
    times,
)
from jecga.problems._dispatch.model import Fleet, Span, Units
from jecga.problems._dispatch.segments import allowed_segments

_BLANK = r"[(\[]?[-\u2013\u2014]?[)\]]?"
_TOTAL = (
    r"(?i)((grand|sub|system) ?)?(totals?|totale|sums?|summe|suma|somme|gesamt|average|avg|mean)"
    r"( capacity)?( \(?[kMG]W\)?)? ?:?"
)
_HINT_OF_A_TOTAL = (
    r"(?i)\b((sub)?totals?|sums?|all|overall|combined|fleet|system|\u03c3)\b|\u2211|^$"
)
_NOTE = r"(?i)(notes?|sources?)\b|\W*$"
_SENTENCE = r"#|\*|.*[:.]( |$)|(\S+ ){4}"
# Whether a value equals a sum, but for the rounding of a printed table.
_is_close: Any = functools.partial(np.isclose, rtol=1e-3, atol=0)


def read_units(
    path: Path, columns: Any, decimal: str | None, encoding: str | None, sheet: str | None
) -> Fleet:
    """Return the generating units of a table that has a row or a column for each."""
    overrides = checked_overrides(columns)
    tables = (
        each
        for table in readings(path, encoding, sheet)
        if table.count_numbers()  # which a sheet that explains the headers lacks
        for each in (table, _transposed(table))
    )
    name_of = functools.partial(role_of, overrides=overrides)
    table = find_table(
        path, tables, NEEDED, name_of, "choose one with sheet= (--option sheet=NAME)"
    )
    return fleet_of(table, overrides, decimal)


def fleet_of(table: Table, overrides: Overrides, decimal: str | None) -> Fleet:
    """Return the generating units in the rows below a table's header, converted to MW."""
    with table.naming():
        columns = assign_roles(table.header, overrides)
    # Cells beyond the header are empty, so that column gives no names.
    name_column = columns.pop("unit", len(table.header) if table.header[0] else 0)
    headers = {role: table.header[column] for role, column in columns.items()}
    rows = defaultdict(list)
    for row in table.rows:
        rows[_kind_of(row, name_column, columns)].append(row)
    table = table._replace(rows=rows["unit"], decimal=_decimal_mark(table, columns, decimal))
    if not 1 <= len(table.rows) <= MAX_DIM:
        raise table.error(
            f"it has {len(table.rows)} units below its header: give 1 to {MAX_DIM:,}."
        )
    table.check_widths()
    with table.naming():
        measures = {role: _measure(table, c, rows["measures"]) for role, c in columns.items()}
        factors = factors_of(measures, headers)
    power = measures["pmax"].power or "MW"
    _check_remarks(table, rows["note"], name_column, power)
    values, segments = zip(*(_unit(table, r, columns, factors) for r in table.rows), strict=True)
    units = Units(*(np.array([own.get(role, 0.0) for own in values]) for role in Units._fields))
    names = [_name(table, row, name_column) for row in table.rows]
    _check_no_total_is_a_unit(table, names, units)
    for row in rows["total"]:
        pmax, linear = (parse_number(row.cell(columns[r]), table.decimal) for r in NEEDED[1:])
        if pmax and linear and not _is_close(pmax * factors["pmax"], units.pmax.sum()):
            raise table.error(
                f"{row.filled[0]!r} has a cost like a unit, and its pmax is not the sum of the "
                "others. Rename it if it is a unit, or else remove it.",
                row,
            )
    with table.naming():
        check_letters(units, headers, overrides)
    names = [name or str(number) for number, name in enumerate(names, 1)]
    return Fleet(names, units, list(segments), power)


def _transposed(table: Table) -> Table:
    """Return the table with a row for each column. Rows of one cell stay titles."""
    rows = [row.cells for row in table.rows if len(row.filled) > 1]
    columns = enumerate(itertools.zip_longest(*rows, fillvalue=""), 1)
    return table._replace(
        name=f"{table.name} (read transposed, so that rows and columns have changed places)",
        rows=[row for line, cells in columns if (row := Row(line, list(cells))).filled],
        titles=[row for row in table.rows if len(row.filled) == 1],
    )


def _kind_of(row: Row, name_column: int, columns: Columns) -> str:
    """Say whether a row is a "unit", a "total", a "note", or has the columns' "measures"."""
    label, text = str(row.cell(name_column)) or row.filled[0], " ".join(row.filled)
    cells = [cell for column in columns.values() if not _is_blank(cell := str(row.cell(column)))]
    if re.fullmatch(_TOTAL, label):
        return "total"
    if re.fullmatch(FACTOR_ROW, label) or (
        not any(map(is_number, cells)) and any(map(measure_of, cells))
    ):
        return "measures"
    is_note = re.match(_NOTE, text) or (len(row.filled) == 1 and re.match(_SENTENCE, text))
    return "note" if is_note and not re.search(NUMBER_RUN, text) else "unit"


def _decimal_mark(table: Table, columns: Columns, given: str | None) -> str:
    """Return the decimal mark that the numbers in these columns show, unless one is given."""
    evidence = []
    for row in table.rows:
        cells = {role: row.cell(column) for role, column in columns.items()}
        # The commas of zones may separate, and so only their points show something.
        ends = re.findall(r"\d+\.\d+", str(cells.pop("zones", "")))
        evidence.append(Row(row.line, [*cells.values(), *ends]))
    return table._replace(rows=evidence).with_decimal(None, given, DECIMAL_OPTION).decimal


def _measure(table: Table, column: int, rows: Iterable[Row]) -> Measure:
    """Return the factor and the unit that a column's header and its cells in `rows` give it."""
    subject = f"column {table.header[column]!r}"
    name, measure = split_label(table.header[column])
    # Only columns= lets such words into a name.
    if scaling_words(name) or re.search(r"(?i)\b(100+|0[.,]0*1|[kg]w)\b|%", name):
        raise InputError(
            f"{subject} may have a factor or a unit among its words. Rename it to a name and then "
            "a factor or a unit, as in 'pmax (kW)'."
        )
    measures = [measure]
    for cell in (row.cell(column) for row in rows):
        factor = parse_number(cell, table.decimal) or 0
        if factor > 0 and math.log10(factor) % 1 == 0:
            measures.append(Measure(factor))
        elif own := measure_of(str(cell)):
            measures.append(own)
        elif not _is_blank(cell):
            raise InputError(
                f"{subject} holds {cell!r} in a row of units or factors: write a unit such as MW "
                "or $/MWh, or a power of ten."
            )
    return merged(measures, subject)


def _check_remarks(table: Table, notes: list[Row], name_column: int, power: str) -> None:
    """Refuse numbers above the header, and factors or units that do not say what they are for.

    Those may be in a title, a note, the worksheet's name, the names' header or a skipped column.
    """
    for row in table.titles:
        if table.delimiter != " " and sum(map(is_number, row.cells)) > 2:
            raise table.error("it has numbers above the header: move or remove them.", row)
    remarks = [" ".join(row.filled) for row in (*table.titles, *notes)]
    remarks += [table.sheet or "", *table.header[name_column : name_column + 1]]
    cells = (cell for row in table.rows for cell in row.filled)
    remarks += filter(re.compile(r"(in )?\(?([kK][Ww]|GW)\)?").fullmatch, cells)
    for remark in remarks:
        if words := scaling_words(remark, power):
            raise table.error(
                f"{remark!r} has {words!r} outside the columns' headers. Move it to the header of "
                "each column that it is for, as in 'c (x 1000)' or 'pmax (kW)', or remove it."
            )


def _unit(
    table: Table, row: Row, columns: Columns, factors: Mapping[str, float]
) -> tuple[dict[str, float], list[Span]]:
    """Return one unit's converted numbers by role, and the segments of output that it may have.

    A unit may leave its whole valve term blank, or both of its ramp limits.
    """
    given = {role for role, column in columns.items() if not _is_blank(row.cell(column))}
    unused = ("zones", *VALVE * given.isdisjoint(VALVE), *RAMPS * given.isdisjoint(RAMPS[1:]))
    written = {r: table.number(row, c, finite=True) for r, c in columns.items() if r not in unused}
    with table.naming(row):
        values = {role: times(number, factors[role]) for role, number in written.items()}
        zones = []
        if "zones" in given:
            zones = _zones(str(row.cell(columns["zones"])), table.decimal, factors["zones"])
        return values, allowed_segments(zones, **values)


def _zones(text: str, decimal: str, factor: float) -> list[Span]:
    """Return the prohibited zones in a text such as '210-240; 350-380' or '[210 240] [350 380]'."""
    if re.fullmatch(r"(?i)none|nil|no|0|0\.0", text):
        return []
    number, dash = rf"\d++(?:[{decimal}]\d++)?+", r" ?(?:[-\u2013\u2014]|to) ?"
    zone = rf"{number}{dash}{number}|[\[(] ?{number}(?:{dash}|[,;] ?| ){number} ?[\])]"
    ends = [times(float(end.replace(",", ".")), factor) for end in re.findall(number, text)]
    zones = list(zip(ends[::2], ends[1::2], strict=False))
    if not re.fullmatch(rf"(?:(?:{zone})(?:[ ,;|/]|and)*+)+", text) or any(a > b for a, b in zones):
        raise InputError(
            f"its zones are {text!r}. Write zones as text, each from low to high, such as "
            "210-240; 350-380."
        )
    return zones


def _name(table: Table, row: Row, column: int) -> str:
    """Return a unit's name, or refuse one that is not decoded or that looks commented out."""
    name = str(row.cell(column))
    if UNDECODED in name:
        raise table.error(
            f"the name {name!r} cannot be decoded. Give the file's code page with encoding= "
            "(--option encoding=cp1252 for Western European Windows).",
            row,
        )
    if re.match(r"(#|%|//) ?\D", name):
        raise table.error(f"{name!r} may be commented out. Remove the row, or its mark.", row)
    return name


def _check_no_total_is_a_unit(table: Table, names: list[str], units: Units) -> None:
    """Refuse a row that has not the label of a total, but may be one since it adds up the others.

    Small tables of round numbers add up by chance, so it takes both limits and all three cost
    terms, or else pmax and a name that is missing or hints at a total.
    """
    terms = np.array(units[:5]).T
    is_sum = _is_close(2 * terms, terms.sum(axis=0)).all(axis=1) & terms[:, 2:].all(axis=1)
    for place, (row, name) in enumerate(zip(table.rows, names, strict=True)):
        suspect = is_sum[place] and len(names) > 2
        if re.search(_HINT_OF_A_TOTAL, name) and any(names):  # perhaps of the rows next to it
            for side in units.pmax[:place][::-1], units.pmax[place + 1 :]:
                suspect |= _is_close(units.pmax[place], side.cumsum()[1:]).any()
        if suspect:
            raise table.error(
                "it is the sum of other rows, and may be their total or a unit. Remove it if it is "
                "a total, or else give it a plain name.",
                row,
            )


def _is_blank(cell: Cell) -> bool:
    """Say whether a cell is empty, or has only a dash or brackets."""
    return bool(re.fullmatch(_BLANK, str(cell)))
