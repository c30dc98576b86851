"""What runs have learned about which variables belong together, in its two stored forms.

The papers' presets count how often each pair of variables shared a group. `auto` finds one set of
groups, and may have too many variables for a matrix.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Int

from jecga._checks import InputError

_MIN_MODELS = 3  # a link seen in fewer generations is taken for chance
_MOST_BYTES = 8e9

Labels: TypeAlias = Int[np.ndarray, "runs D"]  # equal for the variables of one group
Counts: TypeAlias = Int[np.ndarray, "runs D D"]
Groups: TypeAlias = list[list[int]]


class SteadyGroups(NamedTuple):
    """The linkage of runs that keep one set of groups, from which counts are built on request."""

    labels: Labels
    generations: Int[np.ndarray, " runs"]  # 0 where the groups were not measured


Linkage: TypeAlias = SteadyGroups | Counts


def steady_groups(labels: Labels, measured: Any, generations: Any) -> SteadyGroups:
    """Return groups that count however short their run was, but only where they were measured."""
    measured = np.broadcast_to(measured, len(labels))
    labels = np.where(measured[:, None], labels, np.arange(labels.shape[1]))
    return SteadyGroups(labels, measured * np.maximum(generations, _MIN_MODELS))


def blank(runs: int, dim: int, steady: bool, remedy: str = "run several smaller batches") -> Any:
    """Return a linkage of zeros, as `SteadyGroups` or as counts, unless it would fill memory."""
    size = runs * dim * (12 if steady else 4 * dim)  # 12 bytes hold a label and a best coordinate
    if size > _MOST_BYTES:
        raise InputError(
            f"{runs:,} seeds at dim={dim} would make a result of {size / 1e9:.0f} GB, past the "
            f"limit of {_MOST_BYTES / 1e9:.0f} GB: {remedy}."
        )
    if steady:
        return SteadyGroups(np.zeros((runs, dim), np.int32), np.zeros(runs, np.int32))
    return np.zeros((runs, dim, dim), np.int32)


def of_runs(linkage: Linkage, rows: Any) -> SteadyGroups | Int[np.ndarray, "rows D D"]:
    """Return the linkage of the runs that the index `rows` selects."""
    return jax.tree.map(lambda array: array[rows], linkage)


def as_arrays(linkage: Linkage) -> dict[str, Any]:
    """Return a linkage's arrays by the names that they have in a result's file."""
    if isinstance(linkage, SteadyGroups):
        return {"groups": linkage.labels, "generations": linkage.generations}
    return {"linkage_counts": linkage}


def from_arrays(arrays: Mapping[str, Any]) -> Linkage:
    """Return the linkage that the arrays of a result's file hold."""
    if "groups" in arrays:
        return SteadyGroups(arrays["groups"], arrays["generations"])
    return arrays["linkage_counts"]


def as_counts(linkage: Linkage) -> Counts:
    """Return, for each run and pair of variables, the generations in which they shared a group."""
    if not isinstance(linkage, SteadyGroups):
        return linkage
    runs, dim = linkage.labels.shape
    counts = blank(runs, dim, False, "read result.linkage, not linkage_counts")
    for own, labels, generations in zip(counts, *linkage, strict=True):
        own[labels[:, None] == labels] = generations
    return counts


def described(groups: Groups) -> str:
    """Return a phrase that gives the number and the sizes of one run's groups."""
    sizes = sorted(size for size in map(len, groups) if size > 1)
    if not sizes:
        return "no variables linked" if groups else "not measured"
    span = f"{sizes[0]} to {sizes[-1]}" if sizes[0] < sizes[-1] else sizes[0]
    alone = len(groups) - len(sizes)
    rest = f", and {alone} on their own" if alone else ""
    return f"{len(sizes)} group{'s' * (len(sizes) > 1)} of {span} variables{rest}"


def groups_of(linkage: Linkage, run: int) -> Groups:
    """Return the groups of variables of one run. A run that has measured too little has none."""
    if isinstance(linkage, SteadyGroups):
        labels, generations = linkage.labels[run], linkage.generations[run]
    else:
        labels, generations = _consensus(linkage[run]), linkage[run, 0, 0]
    groups: dict[int, list[int]] = {}
    for variable, label in enumerate(labels.tolist()):
        groups.setdefault(label, []).append(variable)
    return list(groups.values()) if generations >= _MIN_MODELS else []


def _consensus(counts: Int[np.ndarray, "D D"]) -> Int[np.ndarray, " D"]:
    """Return a group label for each variable, joining the pairs that often shared a group."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    pairs = counts - np.diag(np.diag(counts))
    most = pairs.max(axis=0)
    linked = (pairs >= _MIN_MODELS) & (2 * pairs >= np.maximum(most, most[:, None]))
    return connected_components(linked, directed=False)[1]
