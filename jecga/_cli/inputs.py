"""Turning command-line words into problems and algorithms."""

import contextlib
import json
from argparse import Namespace
from typing import Any

from jecga._algorithms.presets import preset
from jecga._checks import MAX_RUNS, InputError, whole_number
from jecga._run.algorithm import Algorithm
from jecga._user.problem import Problem
from jecga.problems._catalogue import make
from jecga.problems._resolve import find_maker

_CONSTANTS = {"true": True, "false": False, "none": None}


def problem_from(arguments: Namespace) -> Problem:
    """Return the problem that a command names, with its options."""
    options = assignments("--option", arguments.option) | given(arguments, "demand", "losses")
    dim = options.pop("dim", arguments.dim)
    return make(arguments.problem, find_maker(arguments.problem), dim, options)


def algorithm_from(arguments: Namespace) -> Algorithm:
    """Return the algorithm that a command names, with its settings."""
    return preset(arguments.algorithm, **assignments("--set", arguments.set))


def runs_from(arguments: Namespace, usual: int) -> int:
    """Return the number of runs that a command asks for, or else the `usual` one."""
    return whole_number("--runs", usual if arguments.runs is None else arguments.runs, 1, MAX_RUNS)


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return the values of these flags by name, leaving out those that have none."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def assignments(flag: str, words: list[str]) -> dict[str, Any]:
    """Return the values in words such as "bins=8" by name. "a.b=1" gives {"a": {"b": 1}}."""
    values: dict[str, Any] = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not equals:
            raise InputError(f"{flag} {word} has no value: write {flag} {word}=VALUE.")
        table, dot, entry = name.partition(".")
        if not dot:
            values[name.strip().replace("-", "_")] = _value(text)
        elif isinstance(values.setdefault(table, {}), dict):
            values[table][entry] = _value(text)
        else:
            raise InputError(f"{flag} {word} clashes with {table}={values[table]}: keep one.")
    return values


def _value(text: str) -> Any:
    """Return the JSON value, the number or the true, false or none in a text, or else the text."""
    for parse in json.loads, float:
        with contextlib.suppress(ValueError):
            return parse(text)
    return _CONSTANTS.get(text.lower(), text)
