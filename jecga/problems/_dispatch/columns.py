"""Working out the role of each column of a unit table, such as pmin or linear, from its header."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jecga import _checks
from jecga._checks import InputError, shown
from jecga.problems._dispatch.labels import key_of, split_label
from jecga.problems._dispatch.model import Units

Overrides = Mapping[str, str]  # the roles that the user gave, by the keys of their headers
Columns = dict[str, int]  # the column of each role

_SPELLINGS = {
    "unit": "unit unitname unitno unitnumber unitid name gen genno generator generatorname "
    "generatorno id no number plant parameter quantity",
    "pmin": "pmin min minimum pgmin pimin pjmin minp minmw pminmw minoutput minimumoutput minpower",
    "pmax": "pmax max maximum pgmax pimax pjmax maxp maxmw pmaxmw maxoutput maximumoutput maxpower",
    "quadratic": "quadratic quad",
    "linear": "linear b bi bj c1 a1 price marginalcost variablecost",
    "constant": "constant const fixed fixedcost noload noloadcost",
    "amplitude": "amplitude valveamplitude",
    "frequency": "frequency valvefrequency",
    "p0": "p0 pi0 pj0 pprev pprevious previous previousoutput pinit pinitial initialoutput",
    "up": "up ur uri urj ru uprate rampup upramp rampuprate rampuplimit upramplimit",
    "down": "down dr dri drj rd downrate rampdown downramp rampdownrate rampdownlimit "
    "downramplimit",
    "zones": "zones zone poz pozs prohibited prohibitedzone prohibitedzones "
    "prohibitedoperatingzone prohibitedoperatingzones",
    "ignore": "ignore note notes comment comments remark remarks description type "
    "owner location site bus",
}
# Sources differ on what these letters mean, so each gets its role only once all are known.
_LETTERS = {
    "a": "a ai aj c2 a2",
    "c": "c ci cj c0 a0",
    "d": "d di dj",
    "e": "e ei ej",
    "f": "f fi fj",
}
_ROLES = {word: role for role, words in (_SPELLINGS | _LETTERS).items() for word in words.split()}
NEEDED = "pmin", "pmax", "linear"
VALVE = "amplitude", "frequency"
RAMPS = "p0", "up", "down"
# For columns that are not understood. Skipping one unasked could give a wrong schedule.
_ADVICE = {
    r"[ac]$": "it may be the quadratic or the constant term",
    r"[def]$": "a valve term has two numbers: e and f, or d and e",
    r".*loss|b\d|bij|bcoef": "transmission losses go in a table of their own, as losses=",
    r".*ramp": "ramp limits need the columns p0, up and down, in MW for this period",
    r".*zone|.*prohibit|poz": "prohibited zones go in one column zones, as 210-240; 350-380",
    r"units": "each row is one unit: repeat it for several",
    r"fuel": "each unit has one row, and its cost terms include the fuel's price",
    r"status|inservice|online|available": "all rows are dispatched: remove units that are off",
    r".*[(\[/*%]": "write only a factor and a unit after a name, as in 'a (x 1e-3 $/MW^2h)'",
}
_HOW = "with columns={{{0!r}: {1!r}}} (--option 'columns.{0}={1}')"


def checked_overrides(columns: Any) -> Overrides:
    """Return the roles that the user gave in `columns=`, by the keys of their headers."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns={shown(columns)} is no mapping: write {{'a': 'constant'}}.")
    return {
        key_of(str(header)): _checks.one_of("column role", role, _SPELLINGS)
        for header, role in (columns or {}).items()
    }


def role_of(header: str, overrides: Overrides) -> str | None:
    """Return the role that one header names, its letter if it has only that, or else None."""
    key = key_of(header)
    role = _ROLES.get(key)
    if role in ("a", "c") and split_label(header)[1].exponent == -2:
        role = "quadratic"  # a unit such as $/MW^2h gives it away
    return overrides.get(key, role)


def assign_roles(headers: Sequence[str], overrides: Overrides) -> Columns:
    """Return the column of each role, or raise one refusal that lists all that is in the way."""
    keys = list(map(key_of, filter(None, headers)))
    for key in overrides.keys() - keys:
        raise _checks.unknown("header in columns", key, keys)
    columns: Columns = {}
    obstacles, unknown = [], []
    for column, header in enumerate(headers):
        role = role_of(header, overrides) if header else "ignore"
        if role is None:
            unknown.append(header)
        elif role not in columns or (role == "unit" and "name" in key_of(header)):
            columns[role] = column
        elif role not in ("unit", "ignore"):
            obstacles.append(f"{headers[columns[role]]!r} and {header!r} mean the same: drop one.")
    columns.pop("ignore", None)
    # The two letters of a pair take its two roles. If one role is named, a letter takes the other.
    for pair, roles in ("ac", ("quadratic", "constant")), ("de" if "d" in columns else "ef", VALVE):
        letters = [letter for letter in pair if letter in columns]
        vacant = [role for role in roles if role not in columns]
        if len(letters) == len(vacant):
            columns.update(zip(vacant, map(columns.pop, letters), strict=True))
    unknown += [headers[columns[letter]] for letter in _LETTERS if letter in columns]
    if unknown:
        options = " ".join(f"--option 'columns.{header}=ignore'" for header in unknown)
        obstacles.append(
            f"These are not understood: {', '.join(map(_with_advice, unknown))}. Say what each is, "
            f"or skip them with columns={dict.fromkeys(unknown, 'ignore')} ({options}). The roles "
            f"are {', '.join(_SPELLINGS)}."
        )
    has_valve, has_ramps = (not columns.keys().isdisjoint(own) for own in (VALVE, RAMPS[1:]))
    needed = NEEDED + VALVE * has_valve + RAMPS * has_ramps
    if missing := [role for role in needed if role not in columns]:
        obstacles.append(
            f"It has no {' column and no '.join(missing)} column: add what it lacks, or name it "
            f"{_HOW.format('HEADER', missing[0])}."
        )
    if obstacles:
        seen = ", ".join(map(repr, filter(None, headers)))
        raise InputError("\n- ".join([f"its headers are {seen}.", *obstacles]))
    return columns


def check_letters(units: Units, headers: Mapping[str, str], overrides: Overrides) -> None:
    """Refuse a table whose numbers speak against the usual meaning of its letters, such as a and c.

    `headers` has the header of each role.
    """
    *_, quadratic, linear, constant, amplitude, frequency = abs(np.array(units)).sum(axis=1)
    # No real unit's quadratic cost at full load is a hundred times its linear one.
    dwarfs = abs(units.quadratic) @ units.pmax > 100 * linear > 0
    for usual, unusual, looks_swapped in (
        ("quadratic", "constant", dwarfs or quadratic > constant > 0),
        (*VALVE, frequency > 10 * amplitude > 0),
    ):
        pair = [headers.get(role, "") for role in (usual, unusual)]
        if looks_swapped and all(role_of(header, overrides) in _LETTERS for header in pair):
            raise InputError(
                f"by its numbers, column {pair[0]} looks like the {unusual}, and {pair[1]} like "
                f"the {usual}; sources use such names both ways. Rename the columns, or say what "
                f"they are {_HOW.format(pair[0], unusual)}. If it really is the {usual}, give that."
            )


def _with_advice(header: str) -> str:
    """Return a header that is not understood, quoted, with advice if its kind is a common one."""
    name = role_of(header, {}) or key_of(header)
    advice = (f" ({text})" for pattern, text in _ADVICE.items() if re.match(pattern, name))
    return repr(header) + next(advice, "")
