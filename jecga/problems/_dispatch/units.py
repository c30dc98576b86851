"""Reading a table of generating units, as people save them."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga import _checks
from jecga._checks import MAX_DIM, InputError
from jecga.problems._dispatch import unit_columns
from jecga.problems._dispatch.sheets import Grid, decimal_mark, grids, parse_number
from jecga.problems._dispatch.unit_columns import VALVE

_BLANK = ("", "-", "\u2013", "\u2014")


class Units(NamedTuple):
    pmin: Float[np.ndarray, " D"]
    pmax: Float[np.ndarray, " D"]
    quadratic: Float[np.ndarray, " D"]
    linear: Float[np.ndarray, " D"]
    constant: Float[np.ndarray, " D"]
    amplitude: Float[np.ndarray, " D"]
    frequency: Float[np.ndarray, " D"]


def read_units(
    path: Path, columns: Any, decimal: str | None, encoding: str | None, sheet: str | None
) -> tuple[list[str], Units]:
    """The units' names and numbers."""
    overrides = unit_columns.checked_overrides(columns)
    if decimal is not None:
        _checks.one_of("decimal", decimal, ".,")
    found = [
        grid._replace(rows=grid.rows[start:])
        for grid in grids(path, encoding, sheet)
        if (start := _header_row(grid, overrides)) is not None
    ]
    if not found:
        raise InputError(
            f"{path} has no header row: it needs columns named pmin, pmax, a, b and c, and may "
            "have unit, e and f. Name other headers with columns= (--option columns.X=pmin)."
        )
    if len(found) > 1 and found[0].sheet is not None:
        raise InputError(
            f"{path} has unit tables on the sheets {', '.join(repr(g.sheet) for g in found)}: "
            "choose one with sheet= (--option sheet=NAME)."
        )
    try:
        names, units = _parse(found[0], overrides, decimal)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if found[0].guessed_encoding and not "".join(names).isascii():
        warnings.warn(
            f"{path} is not Unicode, so its unit names were read as Windows-1252. If they look "
            "wrong, give encoding= (--option encoding=cp1251, for example).",
            stacklevel=3,
        )
    return names, units


def _header_row(grid: Grid, overrides: Mapping[str, str]) -> int | None:
    rows = enumerate(grid.rows)
    return next((i for i, (_, cells) in rows if unit_columns.is_header(cells, overrides)), None)


def _parse(
    grid: Grid, overrides: Mapping[str, str], decimal: str | None
) -> tuple[list[str], Units]:
    (_, header), *rest = grid.rows
    headers = {column: str(cell) for column, cell in enumerate(header) if cell != ""}
    roles = unit_columns.assign_roles(headers, overrides)
    name_column = roles.pop("unit", 0 if 0 not in headers else None)
    fuel_column = roles.pop("fuel", None)
    unit_columns.check_measures(headers[column] for column in roles.values())
    rows = [(number, cells + [""] * (len(header) - len(cells))) for number, cells in rest]
    rows = [row for row in rows if _describes_unit(row[1], header)]
    if rows and _gives_measures([str(rows[0][1][column]) for column in roles.values()]):
        unit_columns.check_measures(map(str, rows.pop(0)[1]))
    if not 1 <= len(rows) <= MAX_DIM:
        raise InputError(f"it has {len(rows)} units below its header: give 1 to {MAX_DIM:,}.")
    numeric = [cells[column] for _, cells in rows for column in roles.values()]
    decimal = decimal or decimal_mark(numeric, grid.delimiter, "a number is ambiguous")
    table = []
    for number, cells in rows:
        for column, cell in enumerate(cells):
            if cell != "" and column not in headers and column > min(headers):
                raise InputError(
                    f"row {number} has {cell!r} in column {column + 1}, which has no header. Name "
                    "the column or empty it; if numbers hold commas, separate cells by semicolons."
                )
        table.append(_numbers(number, cells, roles, headers, decimal))
    if _ends_in_totals(table):
        del table[-1], rows[-1]
    values = {role: np.array([row[role] for row in table]) for role in table[0]}
    unit_columns.settle_letters(values, {r: headers[c] for r, c in roles.items()}, overrides)
    names = [
        str(index if name_column is None or cells[name_column] == "" else cells[name_column])
        for index, (_, cells) in enumerate(rows, 1)
    ]
    fuels = [cells[fuel_column] for _, cells in rows if fuel_column is not None]
    name, copies = Counter(names).most_common(1)[0]
    if copies > 1 and (fuels or header in [cells for _, cells in rest]):
        raise InputError(
            f"unit {name!r} has {copies} rows, as for several fuels or several tables. Keep one "
            "row for each unit, and one table in the file."
        )
    if any(parse_number(fuel, decimal) is not None for fuel in fuels):
        raise InputError(
            "its fuel column holds numbers, which jecga would not use. Multiply prices into the "
            "cost terms, then skip it with columns={'fuel': 'ignore'} "
            "(--option columns.fuel=ignore)."
        )
    return names, Units(**values)


def _describes_unit(cells: list[Any], header: list[Any]) -> bool:
    """False for empty rows, notes, labelled totals and a repeated header."""
    filled = [str(cell) for cell in cells if cell != ""]
    if not filled or cells == header or re.fullmatch(r"(?i)(grand )?(total|sum)s?:?", filled[0]):
        return False
    return len(filled) > 1 or not re.match(
        r"(?i)#|\*|(notes?|sources?)\b|.*[:.]( |$)|(\S+ ){4}", filled[0]
    )


def _gives_measures(cells: list[str]) -> bool:
    measure = r"(?i)([^\w?]|[MK]Wh?\W*[2\xb2]?|hr?|rad|USD|EUR|1/)*"
    return any(cells) and all(re.fullmatch(measure, cell) for cell in cells)


def _ends_in_totals(table: list[dict[str, float]]) -> bool:
    *units, last = table
    sums = {role: sum(unit[role] for unit in units) for role in ("pmin", "pmax", "linear")}
    return len(units) > 1 and all(math.isclose(last[r], sums[r], rel_tol=1e-4) for r in sums)


def _numbers(
    row: int, cells: list[Any], roles: Mapping[str, int], headers: Mapping[int, str], decimal: str
) -> dict[str, float]:
    values = dict.fromkeys(VALVE, 0.0)
    has_valve = any(cells[roles[role]] not in _BLANK for role in VALVE if role in roles)
    for role, column in roles.items():
        if role in VALVE and not has_valve:
            continue
        value = parse_number(cells[column], decimal)
        if value is None or not math.isfinite(value):
            found = "is empty" if cells[column] == "" else f"holds {str(cells[column])!r}"
            raise InputError(
                f"row {row}, column {headers[column]!r} {found}: "
                f"put a plain number there, such as 7{decimal}92."
            )
        values[role] = value
    if values["pmin"] > values["pmax"]:
        raise InputError(
            f"row {row}, column {headers[roles['pmin']]!r}: pmin {values['pmin']:g} is above pmax "
            f"{values['pmax']:g}. Correct or swap them."
        )
    return values
