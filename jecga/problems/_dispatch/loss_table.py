"""Reading the loss coefficients B, B0 and B00, with the factors and the base that labels give."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jecga import _checks
from jecga._checks import InputError, shown
from jecga._user.tables import Row, Table, check_one_sheet, is_number
from jecga.problems._dispatch.labels import (
    DECIMAL_OPTION,
    FACTOR_ROW,
    MEGAWATTS,
    NUMBER_RUN,
    Measure,
    measure_of,
    merged,
    scaling_words,
    split_label,
    two_way_factor,
)
from jecga.problems._dispatch.model import Fleet, Losses, PerUnit

_LEAST_LOST, _MOST_LOST = 0.001, 0.05  # the usual share of its output that a network loses
_EXPONENTS = {"B": -1, "B0": None, "B00": 1}  # of the power in each term's unit
_LAYOUT = "Give a row of B for each unit, and then perhaps a row B0 and a row B00."
_TERM = rf"""(?ix) \b (?: (?P<B> b\ ?(ij|mn)? | (b|loss|b.?loss).?(matrix|coefficients) )
    | (?P<B0> b\ ?([0o]\ ?[ij]?|i0) ) | (?P<B00> b\ ?(00|oo) )
    | (?P<base> (s|mva)?\ ?base(\ ?\(?mva\)?)? ) | (?P<factor> {FACTOR_ROW} ) ) $"""
_PER_UNIT = (
    r"(?i)(\bin )?\b(per[ -]unit|p\.?u\b\.?)"
    r"(,? (on )?(a )?(base (of )?)?(?P<base>[1-9]\d*(\.\d\d?)?)[ -]?MVA( base)?)?"
)


class _Label(NamedTuple):
    """What one label of a loss table says."""

    term: str | None  # the name of a group in _TERM. A measure that names no term is for B.
    measure: Measure = Measure()
    base: float | None = None  # in MVA, or 0 for "per unit" without a base


Terms = dict[str, list[list[float]]]  # the rows of numbers of B, of B0, and so on


def read_losses(
    tables: Iterable[Table], base: Any, fleet: Fleet, demand: float, decimal: str | None
) -> Losses:
    """Return the loss coefficients, for outputs in MW, from the reading of a file that has them.

    `base` is the user's `loss_base`. If no reading fits, the one with most numbers says why.
    """
    found, errors = [], []
    for table in sorted(tables, key=Table.count_numbers, reverse=True):
        try:
            found.append(
                _terms_and_labels(table.with_decimal(None, decimal, DECIMAL_OPTION), fleet.names)
            )
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    check_one_sheet([table for table, *_ in found], "choose one with loss_sheet=")
    table, terms, labels = found[0]
    with table.naming():
        return _in_megawatts(terms, labels, base, fleet.units.pmax, demand)


def _terms_and_labels(table: Table, names: Sequence[str]) -> tuple[Table, Terms, list[_Label]]:
    """Return a table with the rows of each term and all its labels, or refuse a wrong layout."""
    terms: Terms = {"B": []}
    count, heading, labels, row_names = len(names), "B", [], []
    for row in table.rows:
        name, values = _name_and_numbers(table, row)
        with table.naming(row):
            own = list(map(_label, [name] if values or table.delimiter == " " else row.filled))
            labels += own
            term = own[0].term or heading
            if not values or (not terms["B"] and sorted(values) == list(range(1, count + 1))):
                _check_order(row.filled, names)  # a title, a header or a note
                terms.setdefault(heading := term, [])
                continue
            if not name and len(values) == count + 1 and values[0] in range(1, count + 1):
                name = f"{values.pop(0):g}"  # the unit's number
            if not name and term == "B" and len(terms["B"]) == count:
                term = "B0" if len(values) == count and "B0" not in terms else "B00"
            if len(values) != (wanted := count if term in ("B", "B0") else 1):
                raise InputError(
                    f"it has {len(values)} numbers, and {term} needs {wanted}. {_LAYOUT}"
                )
        terms.setdefault(term, []).append(values)
        if term == "B":
            row_names.append(name)
    with table.naming():
        for term, rows in terms.items():
            if len(rows) != (count if term == "B" else 1):
                raise InputError(f"it has {len(rows)} rows of {term}, for {count} units. {_LAYOUT}")
        _check_order(row_names, names)
        return table, terms, [*labels, _label(table.sheet or "")]


def _name_and_numbers(table: Table, row: Row) -> tuple[str, list[float]]:
    """Return the text before a row's numbers, and those numbers."""
    used = [column for column, cell in enumerate(row.cells) if cell != ""]
    words = [column for column in used if not is_number(row.cells[column])]
    # Between spaces a label may have several words, and numbers among them.
    last_word, end = max(words, default=0) * (table.delimiter == " "), used[-1] + 1
    start = next((c for c in used if c >= last_word and c not in words), end)
    numbers = [table.number(row, column, finite=True) for column in range(start, end)]
    return " ".join(map(str, row.cells[:start])).strip(), numbers


def _label(text: str) -> _Label:
    """Return the term, the measure and the base in a label. Refuse others that may hold any."""
    per_unit = re.search(_PER_UNIT, text)
    rest = re.sub(_PER_UNIT, "", text).rstrip(" =:")
    name, measure = ("", alone) if (alone := measure_of(rest)) else split_label(rest)
    # A title may end in a term and its factor, as 'Table 3: B (x 1e-4)' does.
    match = (re.search if any(measure) else re.match)(_TERM, name)
    term = match.lastgroup if match else None
    if is_free_text := name and not term:
        name, measure = text, Measure()
    if (
        scaling_words(name)
        or (is_free_text and re.search(rf"(?i)\d ?MVA|\bb00?\b.*\d|{NUMBER_RUN}", text))
        or (term in ("base", "factor") and any(measure))
    ):
        raise InputError(
            f"{text!r} may give numbers, a factor or a base in a form that jecga does not read. "
            "Give each number a cell, and write labels as 'B (x 1e-4)', 'B (1/MW)' or 'per unit on "
            "100 MVA', or remove it."
        )
    return _Label(term, measure, float(per_unit["base"] or 0) if per_unit else None)


def _check_order(labels: Sequence[str], names: Sequence[str]) -> None:
    """Refuse labels that name the units, or number them as G2 and G1 do, in another order."""
    found = [label.casefold() for label in labels[-len(names) :]]
    if sorted(found) != sorted(order := [name.casefold() for name in names]):
        found = [re.sub(r"^\D+", "", label) for label in found]
        order = [str(number + 1) for number in range(len(names))]
    if found != order and sorted(found) == sorted(order):
        raise InputError(
            f"it has the units in the order {shown(labels)}, and the unit table in the order "
            f"{shown(names)}: give both one order."
        )


@np.errstate(all="ignore")
def _in_megawatts(
    terms: Terms, labels: list[_Label], given_base: Any, pmax: PerUnit, demand: float
) -> Losses:
    """Return the coefficients of a loss table, with its factors and its base applied.

    A table that has no base or unit is per MW, if it then loses a usual share of the demand.
    """
    for (size,) in terms.get("factor", []):
        labels.append(_Label("B", Measure(_checks.real_number("factor", size, 0, above=True))))
    numbers, measures = [], {}
    for term, exponent in _EXPONENTS.items():
        own = merged((label.measure for label in labels if (label.term or "B") == term), term)
        measures[term] = own
        written = np.array(terms.get(term, [[0.0] * (len(pmax) if term == "B0" else 1)]))
        if own.money or own.exponent not in (None, exponent):
            raise InputError(f"the unit does not fit {term}: B is per MW, and B00 in MW.")
        if (factor := own.factor or 1) > 1:
            raise two_way_factor(term, factor)
        if not any(own) and (shared := measures["B"].factor or 1) != 1 and written.any():
            raise InputError(
                f"the factor {shared:g} may be for B alone, or for {term} too. Give {term} its own "
                f"in its label: '{term} (x {shared:g})', or '{term} (x 1)' for none."
            )
        numbers.append(written * factor)
    matrix, (linear,), ((constant,),) = numbers
    if np.triu(matrix, 1).any() != np.tril(matrix, -1).any():
        raise InputError(
            "B has numbers on one side of its diagonal only, which may count once or twice. Fill "
            "in the other side."
        )
    # The base of coefficients per MW is 1 MVA. B0 is the same on every base.
    stated = {label.base for label in labels if label.base or label.term != "B0"}
    power = measures["B"].power
    for size in terms.get("base", [[]])[0] + [given_base] * (given_base is not None):
        in_mw = str(size).upper() == "MW"
        stated.add(1 if in_mw else _checks.real_number("loss_base", size, 0, above=True))
    bases = set(filter(None, [*stated, power and MEGAWATTS[power]]))
    if len(bases) > 1 or (power and 0 in stated):
        raise InputError("its labels and loss_base= do not agree on the base: keep one.")
    lost = demand * (pmax @ matrix @ pmax) / pmax.sum() ** 2  # with all units equally loaded
    is_usual = _LEAST_LOST < lost < _MOST_LOST and 0 not in stated
    if not (bases or is_usual) and (matrix.any() or constant):
        raise InputError(
            f"are its coefficients per MW, or per unit? Per MW, B loses about {lost:.2%} of the "
            f"output, and per unit on 100 MVA {lost / 100:.2%}. Say which with loss_base='MW' or "
            "the base in MVA (--option loss_base=100), or by a label like 'B (1/kW)'."
        )
    base = max(bases, default=1)
    constant *= MEGAWATTS.get(measures["B00"].power or "", base)
    return Losses((matrix / 2 + matrix.T / 2) / base, linear, constant)  # B's symmetric part
