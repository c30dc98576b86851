"""A result in a few lines, for a person to read."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jecga import _linkage
from jecga._user.naming import Naming
from jecga._user.variables import as_json

_SHOWN_VARIABLES, _SHOWN_TEXT = 12, 80
_OURS = "jecga: auto is its own portfolio of known methods, and not the papers' ECGA"
_PAPERS = "jecga, and this preset's paper, which `jecga list` names"


class Figures(NamedTuple):
    info: dict[str, Any]
    status: Shaped[np.ndarray, " runs"]
    violation: Float[np.ndarray, " runs"] | None  # if there are constraints
    losses: Float[np.ndarray, " runs"]  # lower is better, and infinite for a run that failed
    values: Float[np.ndarray, " runs"]
    standard_errors: Float[np.ndarray, " runs"]  # NaN where a value is no mean of repeats
    errors: Float[np.ndarray, " runs"]
    success_level: float | None
    evaluations: int
    best_point: Float[np.ndarray, " D"]
    best_linkage: _linkage.Linkage  # of that one run
    naming: Naming | None


def text(result: Figures) -> str:
    lines = (f"{label:<13}{line}".rstrip() for label, line in _lines(result))
    info, runs = result.info, len(result.status)
    heading = (
        f"{info['algorithm']} on {info['problem']}, D = {info['dim']}: "
        f"{runs} run{'s' * (runs > 1)} of at most {info['budget']:,} evaluations"
    )
    return "\n".join([heading + ", each on its own data" * ("data_sets" in info), *lines])


def _lines(result: Figures) -> Iterator[tuple[str, str]]:
    info, runs = result.info, len(result.status)
    statuses = Counter(result.status.tolist()).most_common()
    yield "status", ", ".join(f"{count} {status}" for status, count in statuses)
    for place, (kind, count) in enumerate(info.get("failures", {}).items()):
        example = textwrap.shorten(info["first_failures"][kind], _SHOWN_TEXT, placeholder=" ...")
        yield "failed calls" * (place == 0), f"{count:,} with {kind}{': ' * bool(example)}{example}"
    if result.violation is not None:
        others = result.violation[result.violation > 0]
        rest = f"; the least violation among the rest is {others.min():.3g}" if others.size else ""
        yield "feasible", f"{np.sum(result.violation == 0)} of {runs}{rest}"
    # Values on different data say nothing about each other.
    comparable = np.isfinite(result.losses).any() and "data_sets" not in info
    if comparable:
        yield from _spread(result)
    if info.get("noise"):
        yield from _noise(result)
    if (level := result.success_level) is not None:
        successes = np.sum(result.errors <= level)
        yield "successes", f"{successes} of {runs} reached an error of {level:g}"
    if comparable:
        yield from _best_run(result)
    yield "to cite", _OURS if info["algorithm"] == "auto" else _PAPERS
    where = f"on {info['device']}, {info['precision']}"
    yield "evaluations", f"{result.evaluations:,} in {info['seconds']:.1f} s {where}"


def _spread(result: Figures) -> Iterator[tuple[str, str]]:
    ranked = np.argsort(result.losses, kind="stable")[: np.isfinite(result.losses).sum()]
    rows = {"value": (result.values[ranked], ".10g")}
    if result.info["optimum"] is not None:
        rows["error"] = (result.errors[ranked], ".3g")
    yield "", "".join(f"{head:<18}" for head in ("best", "median", "mean", "worst"))
    for label, (values, style) in rows.items():
        figures = values[0], np.median(values), np.mean(values), values[-1]
        yield label, "".join(f"{x:<18{style}}" for x in figures)


def _noise(result: Figures) -> Iterator[tuple[str, str]]:
    valued = np.isfinite(result.losses)
    errors = result.standard_errors[valued & ~np.isnan(result.standard_errors)]
    if len(errors):
        about = " about" * (len(errors) > 1)
        yield "noise", f"means of repeats, with a standard error of{about} {np.median(errors):.2g}"
    if single := int(valued.sum()) - len(errors):
        runs = f"{single} run{'s' * (single > 1)}"
        yield "noise" * (not len(errors)), f"in {runs} the value is one sample, and may be lucky"


def _best_run(result: Figures) -> Iterator[tuple[str, str]]:
    if isinstance(result.best_linkage, _linkage.SteadyGroups):
        (groups,) = _linkage.groups_of(result.best_linkage)
        if 1 < len(groups) < result.info["dim"]:
            yield "linkage", _linkage.described(groups)
    if (naming := result.naming) is not None:
        named = zip(naming.names, naming.flat_values(result.best_point), strict=True)
        values = list(itertools.compress(named, naming.in_use(result.best_point)))
        for place, (name, value) in enumerate(values[:_SHOWN_VARIABLES]):
            shown = f"{value:.6g}" if isinstance(value, float) else as_json(value)
            yield "best point" * (place == 0), f"{name} = {shown}"
        if len(values) > _SHOWN_VARIABLES:
            yield "", f"and {len(values) - _SHOWN_VARIABLES} more"
