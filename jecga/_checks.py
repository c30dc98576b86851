"""Checks on user input. Each error names the argument, the value and the remedy."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

MAX_DIM = 10_000
MAX_PAPER_DIM = 1_000  # their models look at every pair of variables
MAX_POPULATION = 1_000_000
MAX_GENES = 20_000_000  # population size times dimension
MAX_RUNS = 1_000_000
MAX_BUDGET = 2_000_000_000  # evaluations are counted in 32 bits


class InputError(ValueError):
    """Input that jecga refuses, before any long work."""


def shown(value: object) -> str:
    """Return a value's repr, cut short enough for an error message."""
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    shortener = reprlib.Repr()
    shortener.maxstring = shortener.maxother = 80
    return shortener.repr(value)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a mistyped name, which suggests the nearest right spelling."""
    choices = list(known)
    spelling = {choice.lower(): choice for choice in choices}
    typed = str(name).lower()
    nearest = difflib.get_close_matches(typed, spelling, n=1, cutoff=0.5) or [
        choice for choice in spelling if typed and typed in choice
    ]
    hint = f" Did you mean {spelling[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {shown(name)}.{hint} Choose from: {', '.join(choices)}.")


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return the argument `name` if it is one of the `choices`, or raise an `InputError`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    """Return the argument `name` as an int in the range, or raise. 1e5 counts as whole."""
    if not _is_number(value) or not (lowest <= value <= highest) or value != int(value):
        raise InputError(
            f"{name}={shown(value)} is not allowed: "
            f"give a whole number from {lowest:,} to {highest:,}."
        )
    return int(value)


def real_number(
    name: str,
    value: Any,
    lowest: float = -math.inf,
    highest: float = math.inf,
    *,
    above: bool = False,
) -> float:
    """Return the argument `name` as a finite float in the range, or raise an `InputError`.

    If `above`, the range leaves out `lowest`.
    """
    fits = _is_number(value) and math.isfinite(value) and lowest <= value <= highest
    if not fits or (above and value == lowest):
        limits = [f"{'above' if above else 'at least'} {lowest:g}"] if lowest > -math.inf else []
        limits += [f"at most {highest:g}"] if highest < math.inf else []
        wanted = f"a finite number {' and '.join(limits)}".rstrip()
        raise InputError(f"{name}={shown(value)} is not allowed: give {wanted}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return the argument `name` if it is True or False, or raise an `InputError`."""
    if not isinstance(value, bool) and getattr(value, "dtype", None) != "bool":
        raise InputError(f"{name}={shown(value)} is not allowed: give True or False.")
    return bool(value)


def _is_number(value: Any) -> bool:
    """Tell whether a value is a real number, or an array of no axes with one, and no bool."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
