"""The entries of a study file's lists, and the variants that lists of values in them make."""

import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

from jecga._checks import InputError, shown


def listed_entries(key: str, listed: Any) -> Iterator[dict[str, Any]]:
    if not listed:
        raise InputError(f"{key} is missing or empty: write {key} = [...], with names in quotes.")
    for entry in listed if isinstance(listed, list | tuple) else [listed]:
        entry = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        if not isinstance(entry.get("name"), str):
            raise InputError(
                f'{key} holds {shown(entry)}: give "NAME" or {{ name = "NAME", ... }}.'
            )
        yield entry


def grid(values: Mapping[str, Any]) -> list[tuple[dict[str, Any], list[str]]]:
    """Every combination of the values that are lists, and their keys."""
    varied = [key for key, value in values.items() if _is_choice(key, value)]
    for key in varied:
        if not values[key]:
            raise InputError(f"{key} = [] leaves nothing to run: give at least one value.")
    combinations = itertools.product(*(values[key] for key in varied))
    return [({**values, **dict(zip(varied, row, strict=True))}, varied) for row in combinations]


def _is_choice(key: str, value: Any) -> bool:
    if key == "linkage" and isinstance(value, list):  # [[0, 1], [2, 3]] is one value
        return not all(
            isinstance(g, list) and not any(isinstance(v, list) for v in g) for g in value
        )
    return isinstance(value, list)


def labelled(name: Any, values: Mapping[str, Any]) -> str:
    words = [
        f"{k}={v if isinstance(v, str) else json.dumps(v, default=repr)}" for k, v in values.items()
    ]
    return f"{name}({', '.join(sorted(words))})" if words else str(name)


def checked_table(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key}={shown(value)} is not a table: write [{key}] and its keys below.")
    return dict(value)
