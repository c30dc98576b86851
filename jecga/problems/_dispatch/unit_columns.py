"""Working out what the headers of a unit table mean."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jecga import _checks
from jecga._checks import InputError, shown

_SPELLINGS = {
    "unit": "unit units unitname unitno unitnumber unitid name gen genno generator generatorname "
    "generatorno id no number plant",
    "pmin": "pmin min minimum pgmin pimin pjmin minp minmw pminmw minoutput minimumoutput minpower",
    "pmax": "pmax max maximum pgmax pimax pjmax maxp maxmw pmaxmw maxoutput maximumoutput maxpower",
    "quadratic": "quadratic quad",
    "linear": "linear c1 a1",
    "constant": "constant const fixed fixedcost noload noloadcost",
    "amplitude": "amplitude valveamplitude",
    "frequency": "frequency valvefrequency",
    "fuel": "fuel fueltype",
    "ignore": "ignore note notes comment comments remark remarks description type "
    "owner location site bus",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_LETTERS = {letter + index: letter for letter in "abcdef" for index in ("", "i", "j")}
_LETTERS |= {"c2": "a", "a2": "a", "c0": "c", "a0": "c"}
VALVE = "amplitude", "frequency"
_UNSUPPORTED = {
    "transmission losses": r".*loss.*|b\d+|b0i|bij|bcoef.*",
    "ramp limits": r".*ramp.*|(ur|dr|ru|rd)i?|(up|down)rate|p0|pi0|pprev.*|pinit.*",
    "prohibited zones": r".*zone.*|.*prohibit.*|poz.*",
}
_HOW = "with columns={{{0!r}: {1!r}}} (--option 'columns.{0}={1}')"


def is_header(cells: Sequence[Any], overrides: Mapping[str, str]) -> bool:
    roles = {overrides.get(_key(cell)) or _ROLES.get(_key(cell)) for cell in cells}
    letters = {_LETTERS.get(_key(cell)) for cell in cells}
    return {"pmin", "pmax"} <= roles or {"a", "b", "c"} <= letters


def checked_overrides(columns: Any) -> dict[str, str]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f"columns={shown(columns)} is no mapping: write {{'a': 'constant'}}.")
    return {
        _key(header): _checks.one_of("column role", role, _SPELLINGS)
        for header, role in (columns or {}).items()
    }


def assign_roles(headers: Mapping[int, str], overrides: Mapping[str, str]) -> dict[str, int]:
    """The column of each role. The letters a and c keep their names, for `settle_letters`."""
    keys = {column: _key(header) for column, header in headers.items()}
    for key in overrides:
        if key not in keys.values():
            raise _checks.unknown("header in columns", key, keys.values())
    letters = {_LETTERS.get(key) for key in keys.values() if key not in overrides}
    if {"d", "e", "f"} <= letters:
        raise InputError(
            "it has columns d, e and f, but a valve term has only two numbers. Say which one is "
            f"not part of it, for example {_HOW.format('d', 'ignore')}."
        )
    valve = "de" if "d" in letters else "ef"
    by_letter = {"a": "a", "b": "linear", "c": "c", valve[0]: "amplitude", valve[1]: "frequency"}
    if overrides.keys() & {key for key in keys.values() if _LETTERS.get(key) in tuple(valve)}:
        # With one valve letter explained, the other has the remaining meaning.
        by_letter |= dict.fromkeys(valve, VALVE["amplitude" in overrides.values()])
    roles: dict[str, int] = {}
    for column, key in keys.items():
        role = overrides.get(key) or _ROLES.get(key) or by_letter.get(_LETTERS.get(key, ""))
        if role is None:
            raise _unusable(headers[column], key)
        if role == "unit" and role in roles:
            column = column if "name" in key else roles[role]
        elif role in roles and role != "ignore":
            raise InputError(
                f"columns {headers[roles[role]]!r} and {headers[column]!r} mean the same: drop one."
            )
        roles[role] = column
    roles.pop("ignore", None)
    _settle_by_names(roles, headers)
    needed = ["pmin", "pmax", "linear"] + ["quadratic", "constant"] * ("a" not in roles)
    needed += ["amplitude", "frequency"] * ("amplitude" in roles or "frequency" in roles)
    for role in needed:
        if role not in roles:
            raise InputError(
                f"it has no {role} column among {', '.join(headers.values())}. Add one, or name "
                f"it {_HOW.format('HEADER', role)}."
            )
    return roles


def settle_letters(
    values: dict[str, np.ndarray], header_of: Mapping[str, str], overrides: Mapping[str, str]
) -> None:
    """Take the letters in their usual meaning, unless the numbers speak against it."""

    def swapped(one: str, other: str, usual: str, unusual: str) -> InputError:
        header = header_of[one]
        return InputError(
            f"column {header} (up to {abs(values[one]).max():g}) looks like the {unusual}, and "
            f"{header_of[other]} (up to {abs(values[other]).max():g}) like the {usual}; sources "
            f"use such names both ways. Rename the columns, or say what they are "
            f"{_HOW.format(header, unusual)}. If it really is the {usual}, give that there."
        )

    if "a" in values:
        if abs(values["a"]).sum() > abs(values["c"]).sum() > 0 or _dwarfs(values["a"], values):
            raise swapped("a", "c", "quadratic", "constant")
        values.update(quadratic=values.pop("a"), constant=values.pop("c"))
    valve = [_key(header_of.get(role, "")) for role in VALVE]
    lettered = all(key in _LETTERS and key not in overrides for key in valve)
    if lettered and abs(values["frequency"]).sum() > 10 * abs(values["amplitude"]).sum() > 0:
        raise swapped("amplitude", "frequency", "amplitude", "frequency")


def check_measures(headers: Iterable[str]) -> None:
    """Nothing is converted, so the headers must agree on their units."""
    text = " ".join(headers)
    powers = {power.upper() for power in re.findall(r"(?i)(?<![a-z])[kmg]w(?=h?(?![a-z]))", text)}
    if len(powers) > 1:
        raise InputError(f"its headers mix {' and '.join(sorted(powers))}: convert all to MW.")
    if re.search(r"(?i)\bdeg|\xb0", text):
        raise InputError("its valve frequency is in degrees: convert it to radians per MW.")


def _dwarfs(quadratic: np.ndarray, values: Mapping[str, np.ndarray]) -> bool:
    # No real unit's quadratic cost at full load is a hundred times its linear one.
    return bool(np.sum(abs(quadratic) * values["pmax"]) > 100 * abs(values["linear"]).sum() > 0)


def _settle_by_names(roles: dict[str, int], headers: Mapping[int, str]) -> None:
    for letter in "ac":
        # A unit such as $/MW^2h gives the quadratic term away.
        unit = unicodedata.normalize("NFKC", headers[roles[letter]]) if letter in roles else ""
        if re.search(r"W\)?\s*(\^|\*\*)?\s*2", unit, re.IGNORECASE) and "quadratic" not in roles:
            roles["quadratic"] = roles.pop(letter)
    letters = [letter for letter in "ac" if letter in roles]
    missing = [role for role in ("quadratic", "constant") if role not in roles]
    if len(letters) > len(missing):
        raise InputError(f"column {headers[roles[letters[0]]]!r} repeats a cost term: remove it.")
    if len(letters) == 1:
        roles[missing[0] if letters == ["a"] else missing[-1]] = roles.pop(letters[0])


def _unusable(header: str, key: str) -> InputError:
    for feature, pattern in _UNSUPPORTED.items():
        if re.fullmatch(pattern, key):
            return InputError(
                f"column {header!r} describes {feature}, which jecga does not model, so the "
                f"schedule could be wrong. To solve without them, remove the column or skip it "
                f"{_HOW.format(header, 'ignore')}."
            )
    hint = _checks.unknown("column", header, [*list(_SPELLINGS)[:-2], *"abcdef"])
    return InputError(f"{hint} Rename it, or skip it {_HOW.format(header, 'ignore')}.")


def _key(header: Any) -> str:
    """'P_max (MW)' becomes 'pmax'."""
    text = unicodedata.normalize("NFKC", str(header)).casefold()
    bare = re.sub(r"\(.*\)|\[.*\]|[\s,/_]+(in )?mw$|\s\$/.*", "", text)
    bound = re.fullmatch(r"p\s*[(\[](min|max)[)\]].*", text)
    return "p" + bound[1] if bound else re.sub(r"[\W_]", "", bare) or {"#": "no"}.get(text, text)
