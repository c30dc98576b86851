"""Reading the generators of a MATPOWER or PYPOWER case. Its network is ignored.

Only the matrices that a case writes out are read. Its code is never run or followed: a statement
that may change one of them is refused.
"""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jecga import _checks
from jecga._checks import InputError
from jecga._user.tables import Row, Table, read_text
from jecga.problems._dispatch.model import Fleet
from jecga.problems._dispatch.unit_table import fleet_of

Matrix = Float[np.ndarray, "rows columns"]
# The columns of the format, counted from 0: of bus, of gen, and of gencost.
_BUS, _BUS_TYPE, _LOAD = range(3)
_STATUS, _PMAX, _PMIN = 7, 8, 9
_MODEL, _TERM_COUNT = 0, 3
_ISOLATED, _POLYNOMIAL = 4, 2  # a type of bus, and a model of cost

_HEADER = ["unit", "pmin", "pmax", "quadratic", "linear", "constant"]

_MATRIX = r"\b(bus|gen|gencost)\b"
_LITERAL = rf"""(?x) (?<=[\n;,{{]) \s*+ (?:\w+[.\[])? ["']? {_MATRIX} ["']? \]? \s* [=:] \s*
    (?:(?:as)?array\(\s*)? \[ ((?: [^\[\]] | \[[^\[\]]*\] )*+) \]
    (?: \s* (?:,\s*(?:dtype=)?float(?:64)?)? \s* \) (?:\.astype\(float\))? )? (?=\s*[;,}}]|\ *\n)"""
_CASE_VARIABLE = r"""(?<=function )\w+|\b\w+(?=[.\[]["']?gen\b| *= *\{[^}]*gen["']:)"""


class _Language(NamedTuple):
    """The patterns in which MATLAB and Python differ. CASE stands for the case's variable."""

    kind: str
    string: str
    skipped: str  # comments, and what else has no effect on a case
    row_end: str
    cell: str
    loads: str  # indexing that reaches only the columns of the loads
    may_change: str  # a statement that may change a matrix


_MATPOWER = _Language(
    "MATPOWER",
    string=r"""(?<![\w\])}.'])'(?:[^'\n]|'')*+'|"[^"\n]*\"""",  # after a name, ' transposes
    skipped=r"^ *%\{ *$(?s:.*?)(?:^ *%\} *$|\Z)|[%#].*|\.\.\..*\n",
    row_end="[;\n]",
    cell=r"[^\s,]+",
    loads=r"(\w+\.)?\bbus *\([^=()]*,[ \[]*((PD|QD|3|4)\b[ ,]*)+\]? *\)",
    may_change=rf"""^(?!function\b) .* ({_MATRIX} | CASE(?!\.\w)) .* (?<![=<>~!])=(?!=)
        | \b(eval|assignin)
        | ^(?!(function|end\w*|if|else(if)?|while|return|define_constants|clc|tic|toc|disp|fprintf)
          \b) [^=]*$  # a script, which can change anything""",
)
_PYPOWER = _Language(
    "PYPOWER",
    string=r"""(?P<quote>'{3}|"{3})(?s:.*?)(?P=quote)|'[^'\n]*'|"[^"\n]*\"""",
    skipped=r"#.*|\\\n|^if __name__.*(?:\n+ .*)*",
    row_end=r"\]",
    cell=r"[^\s,\[][^,]*",
    loads=r"""\w+\[.bus.\]\[[^=()\n]*,[ \[]*((PD|QD|2|3)\b[ ,]*)+\]?\]""",
    may_change=rf"""^(?!(def|from|import)\b | return\ CASE$ | (CASE\ *=|return)\ *\{{[^A-Za-z]*\}}$)
        .* ({_MATRIX} | CASE(?!\[["']) | ^@ | \b(return|eval|exec|locals|globals)\b)""",
)


def is_python_case(path: Path) -> bool:
    """Say whether a Python file is a PYPOWER case. One that defines a `problem` never is."""
    names = set(re.findall(r"\w+", _bare_code(read_text(path), _PYPOWER)))
    return "gen" in names and "problem" not in names and not names.isdisjoint({"bus", "gencost"})


def read_case(path: Path, encoding: str | None) -> Fleet | None:
    """Return a case's generators in service and its load, or None if the file is not a case."""
    text = read_text(path, encoding)
    language = _PYPOWER if path.suffix.lower() == ".py" else _MATPOWER
    if language is _MATPOWER and not re.search(r"(?m)^[ \t]*(\w+\.)?gen(cost)?\s*=\s*\[", text):
        return None
    table = Table(f"the {language.kind} case {path}", [], header=_HEADER)
    with table.naming():
        matrices, computes_loads = _matrices(_bare_code(text, language), language)
        buses, generators, costs = matrices
        if len(costs) not in (len(generators), 2 * len(generators)):  # perhaps reactive costs too
            raise InputError(
                f"it has {len(generators)} rows in gen and {len(costs)} in gencost: each generator "
                "needs its cost."
            )
        if np.isnan([*generators[:, _PMIN], *buses[:, _BUS_TYPE]]).any():
            raise InputError("it lacks plain numbers in gen or bus. Write it out with savecase.")
    isolated = buses[:, _BUS_TYPE] == _ISOLATED
    in_service = (generators[:, _STATUS] > 0) & ~np.isin(generators[:, _BUS], buses[isolated, _BUS])
    for index in np.flatnonzero(in_service).tolist():
        generator, cost, number = generators[index], costs[index], index + 1
        terms = [term for place, term in enumerate(cost[4:]) if place < cost[_TERM_COUNT]]
        if cost[_MODEL] != _POLYNOMIAL or len(terms) != cost[_TERM_COUNT] or any(terms[:-3]):
            raise table.error(
                f"generator {number} has a cost that is piecewise-linear, of a degree above 2 or "
                "incomplete. Give a polynomial of degree 2 at most."
            )
        cells = [f"{number} (bus {generator[_BUS]:g})", generator[_PMIN], generator[_PMAX]]
        table.rows.append(Row(number, cells + [0, 0, 0, *terms][-3:]))
    fleet, load = fleet_of(table, {}, "."), sum(buses[~isolated, _LOAD].tolist())
    warnings.warn(
        f"{path} is a {language.kind} case. Its generators in service are dispatched, but for any "
        "at isolated buses. Its network is ignored: no line limits, voltages or losses come from "
        "it. Loads that its code may compute are not read.",
        stacklevel=3,
    )
    is_known = len(buses) and math.isfinite(load) and not computes_loads
    return fleet._replace(load=load if is_known else None)


def _bare_code(text: str, language: _Language) -> str:
    """Return the code without its comments, and with all strings but single words emptied."""

    def replacement(match: re.Match[str]) -> str:
        """Return what is left of one string or comment."""
        return match[0] if re.fullmatch(r"""["']\w+.""", match[0]) else "''" if match[1] else " "

    pattern = f"(?m)({language.string})|{language.skipped}"
    text = re.sub(r"\b(np|numpy)\.", "", text).expandtabs()
    return re.sub(pattern, replacement, f"\n{text}\n")


def _matrices(code: str, language: _Language) -> tuple[list[Matrix], int]:
    """Return bus, gen and gencost as written, and how often the code reaches for the loads.

    Refuse a case that writes a matrix twice, or whose other code may change one.
    """
    literals = re.findall(_LITERAL, code)
    if len(bodies := dict(literals)) < len(literals):
        raise InputError("it sets a matrix twice. Write it out with savecase.")
    owners = re.findall(_CASE_VARIABLE, code)
    case = rf"\b(?:{'|'.join({'mpc', 'ppc', *owners})})\b"
    rest, uses_of_loads = re.subn(language.loads, "loads", re.sub(_LITERAL, "", code))
    for statement in _statements(rest):
        plain = re.sub(rf"""["'](?!{_MATRIX})\w+["']""", "''", statement)
        if re.search(language.may_change.replace("CASE", case), plain, re.DOTALL | re.VERBOSE):
            raise InputError(
                f"its code may change bus, gen or gencost, and jecga does not run it "
                f"({_checks.shown(statement)}). Write it out with savecase."
            )
    names = "bus", "gen", "gencost"
    return [_matrix(name, bodies.get(name, ""), language) for name in names], uses_of_loads


def _matrix(name: str, body: str, language: _Language) -> Matrix:
    """Return the numbers between a matrix's brackets. A row is NaN from its first formula on."""
    rows = []
    for line in re.split(language.row_end, body):
        row: list[float] = []
        try:
            row.extend(map(float, re.findall(language.cell, line)))
        except ValueError:
            row[-1:] = [math.nan]  # an operator may take the number before it, and shifts the rest
        if row:
            rows.append(row)
    # Rows of costs are often written without the zeros that would fill them up.
    if name != "gencost" and len({len(row) for row in rows if not math.isnan(row[-1])}) > 1:
        raise InputError(f"the rows of {name} differ in length: give all the same count.")
    # A first row, which is dropped again, makes even an empty matrix wide enough.
    return np.array([*itertools.zip_longest(range(_PMIN + 1), *rows, fillvalue=math.nan)]).T[1:]


def _statements(code: str) -> Iterator[str]:
    """Yield the pieces of code between the separators that are outside all brackets."""
    depth = start = 0
    for match in re.finditer(r"[\[\](){};,\n]|\Z", code):
        depth += (match[0] in "[({") - (match[0] in "])}")
        if match[0] in ";,\n" and (depth <= 0 or not match[0]):
            if statement := code[start : match.start()].strip():
                yield statement
            start = match.end()
