"""Reading the loss coefficients B, B0 and B00, with the factors and the base that labels give."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jecga import _checks
from jecga._checks import InputError
from jecga._user.tables import Row, Table, is_number, readings
from jecga.problems._dispatch.losses import Losses
from jecga.problems._dispatch.measures import (
    DECIMAL_OPTION,
    FACTOR_ROW,
    MEGAWATTS,
    NUMBER_RUN,
    Measure,
    combined,
    key_of,
    measure_of,
    scaling_words,
    split_label,
    two_way_factor,
)

_USUAL_SHARE = 0.001, 0.05  # of the output that a network loses
_ASYMMETRY = 1e-6
_LAYOUT = "a row of B for each unit, and then perhaps a row B0 and a row B00"
_TERMS = {
    "b": "b(ij|mn)?|(b|loss|bloss)(matrix|coefficients)",
    "b0": "b[0o][ij]?|bi0",
    "b00": "b(00|oo)",
    "base": r"(s|mva)?base(mva|\(mva\))?",
    "factor": FACTOR_ROW,
}
_EXPONENTS = {"b": -1, "b0": None, "b00": 1}  # of the power in each term's unit
_PER_UNIT = (
    r"(?i)(\bin )?\b(per[ -]unit|p\.?u\b\.?)"
    r"(,? (on )?(a )?(base (of )?)?(?P<base>[1-9]\d*(\.\d\d?)?)[ -]?MVA( base)?)?"
)


class _Terms:
    """Collects the numbers and the labels of one reading of a file."""

    def __init__(self, table: Table, names: Sequence[str], decimal: str | None) -> None:
        self.table, self.names = table, names
        self.rows: dict[str, list[list[float]]] = {term: [] for term in _TERMS}
        self.measures = dict.fromkeys(_EXPONENTS, Measure())
        self.bases: set[float] = set()  # in MVA, which is 1 for coefficients per MW
        self.per_unit, self._heading = False, "b"
        self._headed: set[str] = set()
        table.check_whole()
        width = max((len(row.cells) for row in table.rows), default=0)
        self.table = table.with_decimal(range(width), decimal, DECIMAL_OPTION)
        with table.naming():
            self._read_label(table.sheet or "")
        labels = [label for row in table.rows for label in self._read_row(row)]
        counts = {term: len(rows) for term, rows in self.rows.items() if rows}
        if counts.pop("b", 0) != len(names) or max(counts.values(), default=0) > 1:
            found = ", ".join(f"{len(r)} of {term.upper()}" for term, r in self.rows.items() if r)
            raise table.error(
                f"it has {found or 'no'} rows, for {len(names)} units. Give {_LAYOUT}."
            )
        for term in self._headed - {"b", *counts}:
            raise table.error(f"it names {term.upper()}, and has no numbers for it: add them.")
        self._check_order(labels)

    def scaled(self, term: str) -> Float[np.ndarray, "rows columns"]:
        """Return a term's numbers times its factor. A term that is missing is zero."""
        numbers = np.array(self.rows[term] or [[0.0] * (len(self.names) if term == "b0" else 1)])
        own, shared, name = self.measures[term], self.measures["b"].factor, term.upper()
        if not (own.factor or own.power) and shared not in (None, 1) and numbers.any():
            raise self.table.error(
                f"the factor {shared:g} may be for B alone, or for {name} too. Give {name} its own "
                f"in its label: '{name} (x {shared:g})', or '{name} (x 1)' for none."
            )
        return numbers * (own.factor or 1)

    def _read_row(self, row: Row) -> list[str]:
        """Return the row's label, if it is a row of B."""
        count, done = len(self.names), len(self.rows["b"])
        used = [column for column, cell in enumerate(row.cells) if cell != ""]
        words = [column for column in used if not is_number(row.cells[column])]
        if self.table.delimiter == " " and words:  # a label may have several words
            labels, start = [" ".join(row.filled[: words[-1] + 1])], words[-1] + 1
        elif words == used:
            labels, start = row.filled, used[-1] + 1
        else:
            labelled = used[0] in words
            labels, start = row.filled[:labelled], used[0] + labelled
        with self.table.naming(row):
            terms = [self._read_label(label) for label in labels]
        term = terms[0] if terms else None
        values = [self.table.number(row, c, finite=True) for c in range(start, used[-1] + 1)]
        if not values or (not done and sorted(values) == list(range(1, count + 1))):
            self._check_order(row.filled)
            self._heading = term or self._heading
            self._headed.add(self._heading)
            return []
        if len(values) == count + 1 and values[0] in range(1, count + 1) and not labels:
            labels = [f"{values.pop(0):g}"]  # the unit's number
        if term is None and self._heading == "b" and done == count and not labels:
            term = "b0" if len(values) == count and not self.rows["b0"] else "b00"
        term = term or self._heading
        with self.table.naming(row):
            if len(values) != (wanted := count if term in ("b", "b0") else 1):
                raise InputError(
                    f"it has {len(values)} numbers, and {term.upper()} of {count} units needs "
                    f"{wanted}. Give {_LAYOUT}."
                )
            if term == "base":
                self.bases.add(_checks.real_number("base", values[0], 0, above=True))
            elif term == "factor":
                self._add("b", Measure(_checks.real_number("factor", values[0], 0, above=True)))
        self.rows[term].append(values)
        return labels * (term == "b")

    def _read_label(self, label: str) -> str | None:
        """Take the factor, the unit and the base from a label. Return the term that it names."""
        per_unit = re.search(_PER_UNIT, label)
        rest = re.sub(_PER_UNIT, "", label).rstrip(" =:")
        name, measure = split_label(rest)
        # A title may end in a term and its factor, as 'Table 3: B (x 1e-4)' does.
        keys = [key_of(name), *[key_of(name.rpartition(" ")[2])] * any(measure)]
        term = next((t for key in keys for t in _TERMS if re.fullmatch(_TERMS[t], key)), None)
        if term is None and (alone := measure_of(rest)) is not None:
            measure = alone
        elif term is None or scaling_words(name):
            if scaling_words(label) or re.search(rf"(?i)\d ?MVA|\bb00?\b.*\d|{NUMBER_RUN}", label):
                raise InputError(
                    f"{label!r} may give numbers, a factor or a base in a form that jecga does not "
                    "read. Give each number a cell, and write labels as 'B (x 1e-4)', 'B (1/MW)' "
                    "or 'per unit on 100 MVA', or remove it."
                )
            return None
        about = term or (self._heading if not self.rows[self._heading] else "b")
        if per_unit and per_unit["base"]:
            self.bases.add(float(per_unit["base"]))
        self.per_unit |= bool(per_unit) and about != "b0"  # B0 is the same on every base
        if about in self.measures:
            self._add(about, measure)
        elif measure not in (Measure(), Measure(power="MW", exponent=1)):
            raise InputError(f"{label!r} has a factor or a unit: give its number plainly.")
        return term

    def _add(self, term: str, measure: Measure) -> None:
        name = term.upper()
        if measure.factor and measure.factor > 1:
            raise two_way_factor(name, measure.factor)
        if measure.money or measure.hours or measure.exponent not in (None, _EXPONENTS[term]):
            raise InputError(f"the unit does not fit {name}: B is per MW, and B00 in MW.")
        self.measures[term] = combined(self.measures[term], measure, name)

    def _check_order(self, labels: Sequence[str]) -> None:
        """Refuse labels that name the units, or count them, in another order."""
        found = [label.casefold() for label in labels[-len(self.names) :]]
        numbers = [str(number) for number in range(1, len(self.names) + 1)]
        if sorted(found) != sorted(order := [name.casefold() for name in self.names]):
            found, order = [re.sub(r"^\D+", "", label) for label in found], numbers  # as in G2
        if found != order and sorted(found) == sorted(order):
            raise self.table.error(
                f"it has the units in the order {_checks.shown(labels[-len(found) :])}, and the "
                f"unit table in the order {_checks.shown(self.names)}: give both one order."
            )


def read_losses(
    path: Path,
    base: Any,
    names: Sequence[str],
    typical: Float[np.ndarray, " D"],
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Losses:
    """Coefficients with no base or unit are per MW, if they lose a usual share of `typical`."""
    found, errors = [], []
    for table in sorted(readings(path, encoding, sheet), key=_count_numbers, reverse=True):
        try:
            found.append(_Terms(table, names, decimal))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else InputError(f"{path} has no worksheet.")
    if len(sheets := {terms.table.sheet: None for terms in found}) > 1:
        titles = ", ".join(map(repr, sheets))
        raise InputError(f"{path} has loss tables on the sheets {titles}: choose with loss_sheet=.")
    terms = found[0]
    matrix, (linear,), ((constant,),) = map(terms.scaled, _EXPONENTS)
    matrix = _symmetric(matrix, terms.table)
    base = _base(terms, base, matrix, constant, typical)
    constant *= MEGAWATTS.get(terms.measures["b00"].power or "", base)
    return Losses(matrix / base, linear, constant)


def _count_numbers(table: Table) -> int:
    return sum(is_number(cell) for row in table.rows for cell in row.cells)


def _base(
    terms: _Terms,
    given: Any,
    matrix: Float[np.ndarray, "D D"],
    constant: float,
    typical: Float[np.ndarray, " D"],
) -> float:
    bases, power = set(terms.bases), terms.measures["b"].power
    if given is not None:
        in_mw = str(given).upper() == "MW"
        bases.add(1 if in_mw else _checks.real_number("loss_base", given, 0, above=True))
    bases |= {MEGAWATTS[power]} if power else set()
    if len(bases) > 1 or (power and terms.per_unit):
        raise terms.table.error(
            "its labels, its row of the base and loss_base= do not agree on the base: keep one."
        )
    if bases:
        return bases.pop()
    with np.errstate(all="ignore"):
        share = typical @ matrix @ typical / typical.sum()
    is_usual = _USUAL_SHARE[0] < share < _USUAL_SHARE[1] and not terms.per_unit
    if is_usual or not (matrix.any() or constant):  # B0 is the same on every base
        return 1
    raise terms.table.error(
        f"are its coefficients per MW, or per unit? Per MW, B loses about "
        f"{share:.2%} of the output, and per unit on 100 MVA {share / 100:.2%}. Say which with "
        "loss_base='MW' or the base in MVA (--option loss_base=100), or by a label like 'B (1/kW)'."
    )


def _symmetric(matrix: Float[np.ndarray, "D D"], table: Table) -> Float[np.ndarray, "D D"]:
    """The symmetric part gives the same losses. A difference is often a slip, so it is named."""
    if np.triu(matrix, 1).any() != np.tril(matrix, -1).any():
        raise table.error(
            "B has numbers on one side of its diagonal only, which may count once or twice. Fill "
            "in the other side."
        )
    gaps = abs(matrix / 2 - matrix.T / 2)
    if gaps.max() > _ASYMMETRY * abs(matrix).max():
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        warnings.warn(
            f"The loss matrix is not symmetric: B({row + 1}, {column + 1}) is "
            f"{matrix[row, column]:g}, and its mirror image {matrix[column, row]:g}. It is used "
            "as written.",
            stacklevel=4,
        )
    return matrix / 2 + matrix.T / 2
