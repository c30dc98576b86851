"""Working out what the headers of a unit table mean."""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jecga import _checks
from jecga._checks import InputError, shown
from jecga.problems._dispatch.measures import key_of, split_label

_SPELLINGS = {
    "unit": "unit units unitname unitno unitnumber unitid name gen genno generator generatorname "
    "generatorno id no number plant",
    "pmin": "pmin min minimum pgmin pimin pjmin minp minmw pminmw minoutput minimumoutput minpower",
    "pmax": "pmax max maximum pgmax pimax pjmax maxp maxmw pmaxmw maxoutput maximumoutput maxpower",
    "quadratic": "quadratic quad",
    "linear": "linear c1 a1 price marginalcost variablecost",
    "constant": "constant const fixed fixedcost noload noloadcost",
    "amplitude": "amplitude valveamplitude",
    "frequency": "frequency valvefrequency",
    "p0": "p0 pi0 pj0 pprev pprevious previous previousoutput pinit pinitial initialoutput",
    "up": "up ur uri urj ru uprate rampup upramp rampuprate rampuplimit upramplimit",
    "down": "down dr dri drj rd downrate rampdown downramp rampdownrate rampdownlimit "
    "downramplimit",
    "zones": "zones zone poz pozs prohibited prohibitedzone prohibitedzones "
    "prohibitedoperatingzone prohibitedoperatingzones",
    "fuel": "fuel fueltype",
    "ignore": "ignore note notes comment comments remark remarks description type "
    "owner location site bus",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_LETTERS = {letter + index: letter for letter in "abcdef" for index in ("", "i", "j")}
_LETTERS |= {"c2": "a", "a2": "a", "c0": "c", "a0": "c"}
VALVE = "amplitude", "frequency"
RAMPS = "p0", "up", "down"
USUAL_MEANING = {"a": "quadratic", "c": "constant"}
# Skipping such a column unasked could give a wrong schedule.
_ADVICE = {
    r".*loss.*|b\d+|b0i|bij|bcoef.*": "transmission losses go in a table of their own, as losses=",
    r".*ramp.*": "ramp limits need the columns p0, up and down, in MW for this period",
    r".*zone.*|.*prohibit.*|poz.*": "prohibited zones go in a column zones, as 210-240; 350-380",
    "units": "each row is one unit: repeat it for several",
    r"status|inservice|online|available": "all rows are dispatched: remove units that are off",
}
_HOW = "with columns={{{0!r}: {1!r}}} (--option 'columns.{0}={1}')"


def quantities_in(cells: Sequence[str], overrides: Mapping[str, str]) -> set[str]:
    """Return the roles and the letters that these cells name, if they are headers."""
    keys = (key if key in overrides else _stem(key) for key in map(key_of, cells))
    roles = (overrides.get(key) or _named_role(key) or _LETTERS.get(key) for key in keys)
    return {role for role in roles if role and role not in ("unit", "ignore")}


def checked_overrides(columns: Any) -> dict[str, str]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f"columns={shown(columns)} is no mapping: write {{'a': 'constant'}}.")
    return {
        key_of(str(header)): _checks.one_of("column role", role, _SPELLINGS)
        for header, role in (columns or {}).items()
    }


def assign_roles(headers: Mapping[int, str], overrides: Mapping[str, str]) -> dict[str, int]:
    """The column of each role. One refusal lists all that is in the way.

    The letters a and c keep their names, for `settle_letters`. Each column of zones has a role of
    its own, which starts with "zones".
    """
    keys = {column: key_of(header) for column, header in headers.items()}
    for key in overrides:
        if key not in keys.values():
            raise _checks.unknown("header in columns", key, keys.values())
    for column, key in keys.items():
        if key in overrides or key == _stem(key):
            continue
        if quantities_in([key], {}) - {"fuel"}:
            raise InputError(
                f"column {headers[column]!r} has a remark, a factor or a unit that jecga does not "
                "read. Write only a factor and a unit after the name, as in 'pmax (kW)', 'up (MW)' "
                "or 'a (x 1e-3 $/MW^2h)', and convert the numbers if need be."
            )
        keys[column] = _stem(key)
    letters = {_LETTERS.get(key) for key in keys.values() if key not in overrides}
    obstacles, unknown = [], []
    if {"d", "e", "f"} <= letters:
        obstacles.append(
            "It has columns d, e and f, but a valve term has only two numbers. Say which one is "
            f"not part of it, for example {_HOW.format('d', 'ignore')}."
        )
        keys = {column: key for column, key in keys.items() if _LETTERS.get(key) != "f"}
    valve = "de" if "d" in letters else "ef"
    by_letter = {"a": "a", "b": "linear", "c": "c", valve[0]: "amplitude", valve[1]: "frequency"}
    if overrides.keys() & {key for key in keys.values() if _LETTERS.get(key) in tuple(valve)}:
        # With one valve letter explained, the other has the remaining meaning.
        by_letter |= dict.fromkeys(valve, VALVE["amplitude" in overrides.values()])
    roles: dict[str, int] = {}
    named = list(map(_named_role, keys.values()))
    for column, key in keys.items():
        role = overrides.get(key) or _named_role(key) or by_letter.get(_LETTERS.get(key, ""))
        if role is None:
            unknown.append(headers[column])
        elif role == "zones":
            roles[f"zones {column}"] = column
        elif key == "units" and key not in overrides and named.count("unit") > 1:
            unknown.append(headers[column])  # beside the names, it may count identical units
        elif role not in roles or (role == "unit" and "name" in key):
            roles[role] = column
        elif role not in ("unit", "ignore"):
            obstacles.append(
                f"Columns {headers[roles[role]]!r} and {headers[column]!r} mean the same: drop one."
            )
    roles.pop("ignore", None)
    obstacles += _settle_by_names(roles, headers)
    needed = ["pmin", "pmax", "linear"]
    needed += VALVE * any(role in roles for role in VALVE)
    needed += RAMPS * any(role in roles for role in RAMPS[1:])
    if missing := [role for role in needed if role not in roles]:
        obstacles.append(
            f"It has {' and '.join(f'no {role} column' for role in missing)}: add what it lacks, "
            f"or name it {_HOW.format('HEADER', missing[0])}."
        )
    if unknown:
        open_roles = missing + ["quadratic", "constant"] * ("a" not in roles)
        obstacles.insert(0, _about_unknown(unknown, [r for r in open_roles if r not in roles]))
    if obstacles:
        seen = ", ".join(map(repr, headers.values()))
        raise InputError("\n- ".join([f"its headers are {seen}.", *obstacles]))
    return roles


def settle_letters(
    values: Mapping[str, np.ndarray], header_of: Mapping[str, str], overrides: Mapping[str, str]
) -> None:
    """Refuse if the numbers speak against the usual meaning of the letters."""

    def swapped(one: str, other: str, usual: str, unusual: str) -> InputError:
        header = header_of[one]
        return InputError(
            f"column {header} (up to {abs(values[one]).max():g}) looks like the {unusual}, and "
            f"{header_of[other]} (up to {abs(values[other]).max():g}) like the {usual}; sources "
            f"use such names both ways. Rename the columns, or say what they are "
            f"{_HOW.format(header, unusual)}. If it really is the {usual}, give that there."
        )

    if "a" in values and (
        abs(values["a"]).sum() > abs(values["c"]).sum() > 0 or _dwarfs(values["a"], values)
    ):
        raise swapped("a", "c", "quadratic", "constant")
    valve = [key_of(header_of.get(role, "")) for role in VALVE]
    lettered = all(key in _LETTERS and key not in overrides for key in valve)
    if lettered and abs(values["frequency"]).sum() > 10 * abs(values["amplitude"]).sum() > 0:
        raise swapped("amplitude", "frequency", "amplitude", "frequency")


def _dwarfs(quadratic: np.ndarray, values: Mapping[str, np.ndarray]) -> bool:
    # No real unit's quadratic cost at full load is a hundred times its linear one.
    return bool(np.sum(abs(quadratic) * values["pmax"]) > 100 * abs(values["linear"]).sum() > 0)


def _settle_by_names(roles: dict[str, int], headers: Mapping[int, str]) -> list[str]:
    """Give lone letters their roles, and say what prevents that."""
    for letter in "ac":
        # A unit such as $/MW^2h gives the quadratic term away.
        squared = letter in roles and split_label(headers[roles[letter]])[1].exponent == -2
        if squared and "quadratic" not in roles:
            roles["quadratic"] = roles.pop(letter)
    letters = [letter for letter in "ac" if letter in roles]
    missing = [role for role in ("quadratic", "constant") if role not in roles]
    if len(letters) > len(missing):
        return [f"Column {headers[roles[letters[0]]]!r} repeats a cost term: remove it."]
    if len(letters) == 1 and len(missing) == 2:
        header = headers[roles[letters[0]]]
        return [
            f"Column {header!r} may be the quadratic or the constant term; the other is then zero. "
            f"Say which, for example {_HOW.format(header, 'constant')}."
        ]
    if len(letters) == 1:
        roles[missing[0]] = roles.pop(letters[0])
    return []


def _about_unknown(headers: list[str], open_roles: list[str]) -> str:
    notes = []
    for header in headers:
        key = key_of(header)
        advice = [text for pattern, text in _ADVICE.items() if re.fullmatch(pattern, key)]
        # Only a slip of the finger: Qmin is one letter from pmin, and another quantity.
        alike = [role for role in open_roles if role[0] == key[:1]]
        advice += [f"Did you mean {r!r}?" for r in difflib.get_close_matches(key, alike, 1, 0.85)]
        notes.append(f"{header!r}" + (f" ({advice[0]})" if advice else ""))
    skipped = dict.fromkeys(headers, "ignore")
    options = " ".join(f"--option 'columns.{header}=ignore'" for header in headers)
    return (
        f"These are not understood: {', '.join(notes)}. Say what each is, or skip them with "
        f"columns={skipped} ({options}). The roles are {', '.join(_SPELLINGS)}."
    )


def _named_role(key: str) -> str | None:
    return "zones" if re.fullmatch(r"(prohibited)?(zone|poz)\d+", key) else _ROLES.get(key)


def _stem(key: str) -> str:
    """Return what stands before any bracket or stroke."""
    return re.split(r"[(\[/*]", key)[0]
