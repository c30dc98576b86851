"""What runs have learned about which variables belong together, in its two stored forms."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jecga._checks import InputError

_MIN_MODELS = 3  # a link seen in fewer generations is taken for chance
_MOST_BYTES = 8e9


class SteadyGroups(NamedTuple):
    """For runs that model one set of groups. It stands for counts that are never built unasked."""

    labels: Int[np.ndarray, "runs D"]  # the lowest variable of each one's group
    generations: Int[np.ndarray, " runs"]  # 0 where the groups were not measured


Counts: TypeAlias = Int[np.ndarray, "runs D D"]
Linkage: TypeAlias = SteadyGroups | Counts


def steady_groups(
    labels: Int[np.ndarray, "runs D"], measured: Any, generations: Any
) -> SteadyGroups:
    """Return groups that count however short their run was, but only where they were measured."""
    measured = np.broadcast_to(measured, len(labels))
    labels = np.where(measured[:, None], labels, np.arange(labels.shape[1]))
    return SteadyGroups(labels, measured * np.maximum(generations, _MIN_MODELS))


def blank(runs: int, dim: int, steady: bool) -> Linkage:
    if steady:
        _check_size(runs, dim, 12 * dim, "run several smaller batches")  # with the best point
        return SteadyGroups(np.zeros((runs, dim), np.int32), np.zeros(runs, np.int32))
    _check_size(runs, dim, 4 * dim**2, "run several smaller batches")
    return np.zeros((runs, dim, dim), np.int32)


def of_runs(linkage: Linkage, rows: Any) -> Linkage:
    if isinstance(linkage, SteadyGroups):
        return SteadyGroups(linkage.labels[rows], linkage.generations[rows])
    return linkage[rows]


def concatenated(parts: Sequence[Linkage]) -> Linkage:
    if all(isinstance(part, SteadyGroups) for part in parts):
        return SteadyGroups(*map(np.concatenate, zip(*parts, strict=True)))
    return np.concatenate([as_counts(part) for part in parts])


def as_arrays(linkage: Linkage) -> dict[str, Any]:
    if isinstance(linkage, SteadyGroups):
        return {"groups": linkage.labels, "generations": linkage.generations}
    return {"linkage_counts": linkage}


def from_arrays(arrays: Any) -> Linkage:
    if "groups" in arrays:
        return SteadyGroups(arrays["groups"], arrays["generations"])
    return arrays["linkage_counts"]


def as_counts(linkage: Linkage) -> Counts:
    if not isinstance(linkage, SteadyGroups):
        return linkage
    runs, dim = linkage.labels.shape
    _check_size(runs, dim, 4 * dim**2, "read result.linkage, not linkage_counts")
    counts = np.zeros((runs, dim, dim), np.int32)
    for own, labels, generations in zip(counts, *linkage, strict=True):
        own[labels[:, None] == labels] = generations
    return counts


def shares(linkage: Linkage, variables: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
    """Of all runs' generations, those in which two of these variables shared a group."""
    if isinstance(linkage, SteadyGroups):
        linkage = SteadyGroups(linkage.labels[:, variables], linkage.generations)
        runs = (as_counts(of_runs(linkage, [run]))[0] for run in range(len(linkage.labels)))
    else:
        runs = (counts[np.ix_(variables, variables)] for counts in linkage)
    total = sum(runs, np.zeros((len(variables),) * 2))
    return total / max(total[0, 0], 1)


def described(groups: list[list[int]]) -> str:
    if not groups:
        return "not measured"
    sizes = sorted(len(group) for group in groups if len(group) > 1)
    if not sizes:
        return "no variables linked"
    span = f"{sizes[0]} to " * (sizes[0] < sizes[-1]) + f"{sizes[-1]}"
    alone = f", and {len(groups) - len(sizes)} on their own" * (len(groups) > len(sizes))
    return f"{len(sizes)} group{'s' * (len(sizes) > 1)} of {span} variables{alone}"


def groups_of(linkage: Linkage) -> list[list[list[int]]]:
    """Return each run's groups. A run that has measured too little has none."""
    if isinstance(linkage, SteadyGroups):
        return [_listed(own) if n >= _MIN_MODELS else [] for own, n in zip(*linkage, strict=True)]
    return [_listed(_consensus(own)) if own[0, 0] >= _MIN_MODELS else [] for own in linkage]


def _consensus(counts: Int[np.ndarray, "D D"]) -> Int[np.ndarray, " D"]:
    from scipy.sparse.csgraph import connected_components  # slow to import

    pairs = counts - np.diag(np.diag(counts))
    most = pairs.max(axis=0)
    linked = (pairs >= _MIN_MODELS) & (2 * pairs >= np.maximum(most, most[:, None]))
    return connected_components(linked, directed=False)[1]


def _listed(labels: Int[np.ndarray, " D"]) -> list[list[int]]:
    groups: dict[int, list[int]] = {}
    for variable, label in enumerate(labels.tolist()):
        groups.setdefault(label, []).append(variable)
    return list(groups.values())


def _check_size(runs: int, dim: int, bytes_each: int, remedy: str) -> None:
    if (size := runs * bytes_each) > _MOST_BYTES:
        raise InputError(
            f"{runs:,} seeds at dim={dim} would make a result of {size / 1e9:.0f} GB, past the "
            f"limit of {_MOST_BYTES / 1e9:.0f} GB: {remedy}."
        )
