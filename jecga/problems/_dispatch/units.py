"""Reading a table of generating units, as people save them."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._checks import MAX_DIM, InputError
from jecga._user.tables import UNDECODED, Row, Table, is_number, read_text, readings
from jecga.problems._dispatch import cases, matpower, pypower, unit_columns
from jecga.problems._dispatch.measures import DECIMAL_OPTION, times
from jecga.problems._dispatch.operation import BLANK, Span, allowed_segments, parse_zones
from jecga.problems._dispatch.unit_columns import RAMPS, USUAL_MEANING, VALVE
from jecga.problems._dispatch.unit_rows import (
    check_remarks,
    check_totals,
    column_measure,
    find_table,
    sort_rows,
)
from jecga.problems._dispatch.unit_scales import factors_of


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
    power: str = "MW"  # the unit in which the file gives the limits; the numbers here are in MW


def read_units(
    path: Path, columns: Any, decimal: str | None, encoding: str | None, sheet: str | None
) -> Fleet:
    overrides = unit_columns.checked_overrides(columns)
    text = read_text(path, encoding)
    with Table(str(path), []).naming():
        case = _case_in(text, path)
    if case is None:
        tables = list(readings(path, encoding, sheet))
        return _fleet(*find_table(tables, overrides, str(path)), overrides, decimal)
    fleet = _fleet(Table(str(path), case.rows, header=cases.HEADER), [], {}, ".")
    warnings.warn(
        f"{path} is a {case.kind} case. Its generators in service are dispatched, and its "
        f"network is ignored: no line limits, voltages or losses come from it.{case.note}",
        stacklevel=3,
    )
    return fleet._replace(load=case.load)


def _case_in(text: str, path: Path) -> cases.Case | None:
    if path.suffix.lower() == ".py" or (not matpower.is_case(text) and pypower.is_case(text)):
        return pypower.read_case(text, path.stem)
    return matpower.read_case(text) if matpower.is_case(text) else None


def _fleet(
    table: Table, titles: Sequence[str], overrides: Mapping[str, str], decimal: str | None
) -> Fleet:
    headers = {column: name for column, name in enumerate(table.header) if name}
    with table.naming():
        roles = unit_columns.assign_roles(headers, overrides)
    name_column = roles.pop("unit", 0 if 0 not in headers else None)
    fuel_column = roles.pop("fuel", None)
    kinds = sort_rows(table, roles, name_column)
    table = table._replace(rows=kinds.units)
    if not 1 <= len(table.rows) <= MAX_DIM:
        raise table.error(
            f"it has {len(table.rows)} units below its header: give 1 to {MAX_DIM:,}."
        )
    table.check_widths()
    zones = {role: column for role, column in roles.items() if role.startswith("zones")}
    numeric = {role: column for role, column in roles.items() if role not in zones}
    evidence = table._replace(rows=[*kinds.measures, *kinds.units])
    table = table._replace(decimal=_decimal(evidence, numeric.values(), zones.values(), decimal))
    meant = {USUAL_MEANING.get(role, role): column for role, column in roles.items()}
    with table.naming():
        measures = {role: column_measure(table, c, kinds.measures) for role, c in meant.items()}
        factors = factors_of(measures, {role: headers[c] for role, c in meant.items()})
    power = measures["pmax"].power or "MW"
    corner = [] if name_column is None else [table.header[name_column]]
    cells = (cell for row in table.rows for cell in row.filled)  # as in a column of notes
    powers = [cell for cell in cells if re.fullmatch(r"(in )?\(?([kK][Ww]|GW)\)?", cell)]
    check_remarks(table, [table.sheet or "", *titles, *corner, *kinds.notes, *powers], power)
    written = [_numbers(table, row, numeric) for row in table.rows]
    names = _names(table, name_column)
    check_totals(table, kinds.totals, numeric, written, names)
    converted, segments = [], []
    for row, own in zip(table.rows, written, strict=True):
        unit = {role: times(x, factors[USUAL_MEANING.get(role, role)]) for role, x in own.items()}
        with table.naming(row):
            spans = [_zones(table, row, column, factors[role]) for role, column in zones.items()]
            segments.append(allowed_segments(unit, [zone for cell in spans for zone in cell]))
        converted.append(unit)
    values = {r: np.array([unit[r] for unit in converted]) for r in numeric if r not in RAMPS}
    with table.naming():
        unit_columns.settle_letters(values, {r: headers[c] for r, c in roles.items()}, overrides)
    values = {USUAL_MEANING.get(role, role): column for role, column in values.items()}
    names = [name or str(number) for number, name in enumerate(names, 1)]
    _check_fuels(table, names, fuel_column)
    units = Units(**dict.fromkeys(Units._fields, np.zeros(len(names))) | values)
    return Fleet(names, units, segments, power=power)


def _decimal(
    table: Table, numeric: Collection[int], zones: Collection[int], decimal: str | None
) -> str:
    """Zones show a decimal point too. Their commas may separate, and so show nothing."""
    rows = []
    for row in table.rows:
        ends = re.findall(r"\d+\.\d+", " ".join(str(row.cell(column)) for column in zones))
        rows.append(Row(row.line, [*map(row.cell, numeric), *ends]))
    width = max(len(row.cells) for row in rows)
    return table._replace(rows=rows).with_decimal(range(width), decimal, DECIMAL_OPTION).decimal


def _numbers(table: Table, row: Row, roles: Mapping[str, int]) -> dict[str, float]:
    """A unit may leave its whole valve term blank, or both of its ramp limits."""
    blank = {
        role for role in (*VALVE, *RAMPS) if role not in roles or row.cell(roles[role]) in BLANK
    }
    unused = VALVE * (set(VALVE) <= blank) + RAMPS * (set(RAMPS[1:]) <= blank)
    values = {r: table.number(row, c, finite=True) for r, c in roles.items() if r not in unused}
    return {role: 0.0 for role in VALVE if role in roles} | values


def _zones(table: Table, row: Row, column: int, factor: float) -> list[Span]:
    if (zones := parse_zones(cell := str(row.cell(column)), table.decimal)) is None:
        raise InputError(
            f"column {table.header[column]!r} holds {cell!r}. Write zones as text, each from low "
            "to high, such as 210-240; 350-380."
        )
    return [(times(start, factor), times(end, factor)) for start, end in zones]


def _names(table: Table, column: int | None) -> list[str]:
    names = ["" if column is None else str(row.cell(column)) for row in table.rows]
    for row, name in zip(table.rows, names, strict=True):
        if UNDECODED in name:
            raise table.error(
                f"the name {name!r} cannot be decoded. Give the file's code page with encoding= "
                "(--option encoding=cp1252 for Western European Windows).",
                row,
            )
        if re.match(r"(#|%|//) ?\D", name) and not all(own[:1] == name[0] for own in names):
            raise table.error(f"{name!r} may be commented out. Remove the row, or its mark.", row)
    return names


def _check_fuels(table: Table, names: list[str], column: int | None) -> None:
    name, copies = Counter(names).most_common(1)[0]
    if copies > 1 and (column is not None or table.repeats_header):
        raise table.error(
            f"unit {name!r} has {copies} rows, as for several fuels or several tables. Keep one "
            "row for each unit, and one table in the file."
        )
    if column is not None and any(is_number(row.cell(column)) for row in table.rows):
        raise table.error(
            "its fuel column holds numbers, which jecga would not use. Multiply prices into the "
            "cost terms, then skip it with columns={'fuel': 'ignore'} "
            "(--option columns.fuel=ignore)."
        )
