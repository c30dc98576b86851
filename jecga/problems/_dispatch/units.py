"""Reading a table of generating units, as people save them."""

import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga import _checks
from jecga._checks import MAX_DIM, InputError
from jecga.problems._dispatch import matpower, pypower, unit_columns, unit_scales
from jecga.problems._dispatch.cases import Case
from jecga.problems._dispatch.measures import MEGAWATTS
from jecga.problems._dispatch.operation import BLANK, Span, allowed_segments, parse_zones
from jecga.problems._dispatch.sheets import Grid, decimal_mark, grids, parse_number
from jecga.problems._dispatch.unit_columns import RAMPS, USUAL_MEANING, VALVE

Row = tuple[int, list[Any]]  # with its number


class Units(NamedTuple):
    pmin: Float[np.ndarray, " D"]
    pmax: Float[np.ndarray, " D"]
    quadratic: Float[np.ndarray, " D"]
    linear: Float[np.ndarray, " D"]
    constant: Float[np.ndarray, " D"]
    amplitude: Float[np.ndarray, " D"]
    frequency: Float[np.ndarray, " D"]


class Fleet(NamedTuple):
    names: list[str]
    units: Units
    segments: list[list[Span]]  # the outputs that each unit may have
    load: float | None = None  # if the file gives one
    power: str = "MW"  # the unit of all these numbers

    def in_megawatts(self) -> "Fleet":
        size = MEGAWATTS[self.power]
        columns = self.units._asdict().items()
        times = np.vectorize(_times)
        units = Units(*(times(x, size ** unit_scales.EXPONENTS.get(r, 1)) for r, x in columns))
        segments = [[(_times(a, size), _times(b, size)) for a, b in own] for own in self.segments]
        return self._replace(units=units, segments=segments, power="MW")


def read_units(
    path: Path, columns: Any, decimal: str | None, encoding: str | None, sheet: str | None
) -> Fleet:
    overrides = unit_columns.checked_overrides(columns)
    if decimal is not None:
        _checks.one_of("decimal", decimal, ".,")
    readings = list(grids(path, encoding, sheet))
    try:
        if readings and (case := _case_in(readings[-1].text, path)):
            fleet = _parse(case.table, {}, ".")[0]._replace(load=case.load)
            warnings.warn(
                f"{path} is a {case.kind} case. Its generators in service are dispatched, and its "
                f"network is ignored: no line limits, voltages or losses come from it.{case.note}",
                stacklevel=3,
            )
            return fleet
        table, transposed, titles = _table_among(readings, overrides)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    try:
        fleet, notes = _parse(table, overrides, decimal, titles)
    except InputError as error:
        note = " (read transposed, so that rows and columns have changed places)" * transposed
        raise InputError(f"{path}{note}: {error}") from None
    for note in notes:
        warnings.warn(f"{path} {note}", stacklevel=3)
    if "\ufffd" in "".join(fleet.names):
        raise InputError(f"{path} is not UTF-8: give its encoding= (--option encoding=cp1252).")
    return fleet


def _case_in(text: str, path: Path) -> Case | None:
    if path.suffix.lower() == ".py" or (not matpower.is_case(text) and pypower.is_case(text)):
        return pypower.read_case(text, path.stem)
    return matpower.read_case(text) if matpower.is_case(text) else None


def _table_among(
    readings: list[Grid], overrides: Mapping[str, str]
) -> tuple[Grid, bool, list[str]]:
    """From its header on, whether it had a column for each unit, and the lines around it."""

    def known(cells: list[Any], _: list[Any]) -> bool:
        return unit_columns.is_header(cells, overrides)

    def familiar(cells: list[Any], below: list[Any]) -> bool:
        return _heads_numbers(cells, below) and unit_columns.has_known(cells, overrides)

    # The last kinds of header will be refused, but by name.
    for is_header, transposed in (
        *itertools.product((known, familiar), (False, True)),
        (_heads_numbers, False),
    ):
        found = [
            table
            for grid in readings
            if (table := _from_header(grid.transposed() if transposed else grid, is_header))
        ]
        if len(found) > 1 and found[0].sheet is not None:
            raise InputError(
                f"it has unit tables on the sheets {', '.join(repr(g.sheet) for g in found)}: "
                "choose one with sheet= (--option sheet=NAME)."
            )
        if found:
            (start, corner), kind = found[0].rows[0], found[0][1:3]
            whole = next(grid for grid in readings if grid[1:3] == kind)
            titles = [
                _joined(cells)
                for number, cells in whole.rows
                if (sum(cell != "" for cell in cells) == 1 if transposed else number < start)
            ]
            if transposed and not unit_columns.has_known(corner[:1], overrides):
                titles.append(str(corner[0]))
                corner[0] = "unit"  # it was a word such as "Parameter", above the quantities
            return found[0], transposed, titles
    raise InputError(
        "it has no header row: it needs columns named pmin, pmax, a, b and c, and may have unit, e "
        "and f. Name other headers with columns= (--option columns.X=pmin)."
    )


def _from_header(grid: Grid, is_header: Callable[[list[Any], list[Any]], bool]) -> Grid | None:
    rows = [cells for _, cells in grid.rows]
    for start, cells in enumerate(rows):
        if is_header(cells, [cell for row in rows[start + 1 : start + 3] for cell in row]):
            return grid._replace(rows=grid.rows[start:])
    return None


def _heads_numbers(cells: list[Any], below: list[Any]) -> bool:
    def numbers(row: list[Any]) -> int:
        return sum(any(parse_number(cell, mark) is not None for mark in ".,") for cell in row)

    return sum(cell != "" for cell in cells) >= 3 and not numbers(cells) and numbers(below) >= 3


def _parse(
    grid: Grid, overrides: Mapping[str, str], decimal: str | None, titles: Sequence[str] = ()
) -> tuple[Fleet, list[str]]:
    """And warnings about what had to be assumed."""
    (_, header), *rest = grid.rows
    headers = {column: str(cell) for column, cell in enumerate(header) if cell != ""}
    roles = unit_columns.assign_roles(headers, overrides)
    name_column = roles.pop("unit", 0 if 0 not in headers else None)
    fuel_column = roles.pop("fuel", None)
    rows = [(number, cells + [""] * (len(header) - len(cells))) for number, cells in rest]
    corner = headers.get(name_column, "") if name_column is not None else ""
    rows, scales = _scaled(rows, header, roles, name_column, [*titles, corner])
    zone_columns = {roles.pop(r): scales.factors[r] for r in list(roles) if r.startswith("zones")}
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
    table = [
        _converted(number, unit, scales.factors, headers[roles["pmin"]])
        for (number, _), unit in zip(rows, table, strict=True)
    ]
    values = {
        role: np.array([row[role] for row in table]) for role in table[0] if role not in RAMPS
    }
    unit_columns.settle_letters(values, {r: headers[c] for r, c in roles.items()}, overrides)
    values = {USUAL_MEANING.get(role, role): column for role, column in values.items()}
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
    segments = [
        _segments(row, unit, [(headers[c], cells[c], f) for c, f in zone_columns.items()], decimal)
        for (row, cells), unit in zip(rows, table, strict=True)
    ]
    units = Units(**dict.fromkeys(Units._fields, np.zeros(len(names))) | values)
    return Fleet(names, units, segments, power=scales.power), scales.notes


def _scaled(
    rows: list[Row],
    header: list[Any],
    roles: Mapping[str, int],
    name_column: int | None,
    titles: list[str],
) -> tuple[list[Row], unit_scales.Scales]:
    """The rows of the units, and what the header and the other rows say about their numbers."""
    units: list[Row] = []
    below, remarks = [], list(titles)
    for number, cells in rows:
        name = "" if name_column is None else cells[name_column]
        own = [cells[column] for column in roles.values()]
        describes_unit = _describes_unit(cells, header)
        # Without names, a note stands in a column of numbers.
        is_note = not describes_unit and cells[0] != ""
        if not units and not is_note and unit_scales.gives_measures(name, own):
            below.append(cells)
        elif describes_unit:
            units.append((number, cells))
        elif sum(cell != "" for cell in cells) == 1:
            remarks.append(_joined(cells))
    meant = {USUAL_MEANING.get(role, role): column for role, column in roles.items()}
    headers = {role: str(header[column]) for role, column in meant.items()}
    measures = {
        role: unit_scales.column_measure(headers[role], [cells[column] for cells in below])
        for role, column in meant.items()
    }
    scales = unit_scales.scales_of(measures, headers)
    scales.notes.extend(unit_scales.check_remarks(remarks, measures.values()))
    return units, scales


def _times(number: float, factor: float) -> float:
    """Rounded, so that 0.07 GW is 70 MW, and a demand at the very limit can be met."""
    return number if factor == 1 else float(f"{number * factor:.15g}")


def _joined(cells: list[Any]) -> str:
    return " ".join(str(cell) for cell in cells if cell != "")


def _converted(
    row: int, written: Mapping[str, float], factors: Mapping[str, float], pmin_header: str
) -> dict[str, float]:
    values = {r: _times(x, factors.get(USUAL_MEANING.get(r, r), 1)) for r, x in written.items()}
    if not all(map(math.isfinite, values.values())):
        raise InputError(f"row {row} is too large once its factors are applied: correct them.")
    if values["pmin"] > values["pmax"]:
        raise InputError(
            f"row {row}, column {pmin_header!r}: pmin {values['pmin']:g} is above pmax "
            f"{values['pmax']:g}. Correct or swap them."
        )
    return values


def _segments(
    row: int, values: Mapping[str, float], cells: list[tuple[str, Any, float]], decimal: str
) -> list[Span]:
    """Each cell of zones comes with its header and its factor."""
    zones = []
    for header, cell, factor in cells:
        if (own := parse_zones(cell, decimal)) is None:
            raise InputError(
                f"row {row}, column {header!r} holds {str(cell)!r}: write zones as text, each from "
                "low to high, such as 210-240; 350-380."
            )
        zones += [(_times(start, factor), _times(end, factor)) for start, end in own]
    try:
        return allowed_segments(values, zones)
    except InputError as error:
        raise InputError(f"row {row}: {error}") from None


def _describes_unit(cells: list[Any], header: list[Any]) -> bool:
    """False for empty rows, notes, labelled totals and a repeated header."""
    filled = [str(cell) for cell in cells if cell != ""]
    if not filled or cells == header or re.fullmatch(r"(?i)(grand )?(total|sum)s?:?", filled[0]):
        return False
    return len(filled) > 1 or not re.match(
        r"(?i)#|\*|(notes?|sources?)\b|.*[:.]( |$)|(\S+ ){4}", filled[0]
    )


def _ends_in_totals(table: list[dict[str, float]]) -> bool:
    *units, last = table
    sums = {role: sum(unit[role] for unit in units) for role in ("pmin", "pmax", "linear")}
    return len(units) > 1 and all(math.isclose(last[r], sums[r], rel_tol=1e-4) for r in sums)


def _numbers(
    row: int, cells: list[Any], roles: Mapping[str, int], headers: Mapping[int, str], decimal: str
) -> dict[str, float]:
    values = dict.fromkeys(VALVE, 0.0)
    has_valve = any(cells[roles[role]] not in BLANK for role in VALVE if role in roles)
    has_ramp = any(cells[roles[role]] not in BLANK for role in RAMPS[1:] if role in roles)
    for role, column in roles.items():
        if (role in VALVE and not has_valve) or (role in RAMPS and not has_ramp):
            continue
        value = parse_number(cells[column], decimal)
        if value is None or not math.isfinite(value):
            found = "is empty" if cells[column] == "" else f"holds {str(cells[column])!r}"
            raise InputError(
                f"row {row}, column {headers[column]!r} {found}: "
                f"put a plain number there, such as 7{decimal}92."
            )
        values[role] = value
    return values
