"""Turning command-line words into problems and algorithms."""

import argparse
import json
from typing import Any

from jecga._algorithms.presets import preset
from jecga._checks import InputError
from jecga._run.algorithm import Algorithm
from jecga._user.problem import Problem
from jecga.problems._catalogue import make
from jecga.problems._resolve import find_maker


def problem_from(arguments: argparse.Namespace) -> Problem:
    options = assignments("--option", arguments.option)
    flags = {"demand": arguments.demand, "losses": arguments.losses}
    options |= {name: value for name, value in flags.items() if value is not None}
    dim = options.pop("dim", arguments.dim)
    return make(arguments.problem, find_maker(arguments.problem), dim, options)


def algorithm_from(arguments: argparse.Namespace) -> Algorithm:
    return preset(arguments.algorithm, **assignments("--set", arguments.set))


def assignments(flag: str, words: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not equals:
            raise InputError(f"{flag} {word} has no value: write {flag} {word}=VALUE.")
        table, dot, entry = name.partition(".")
        if dot and not isinstance(values.get(table, {}), dict):
            raise InputError(f"{flag} {word} clashes with {table}={values[table]}: keep one.")
        if dot:
            values[table] = {**values.get(table, {}), entry: _value(text)}
        else:
            values[name.strip().replace("-", "_")] = _value(text)
    return values


def _value(text: str) -> Any:
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    for parse in (json.loads, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return text
