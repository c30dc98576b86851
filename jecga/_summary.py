"""A result in a few lines, for a person to read."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from jecga import _linkage
from jecga._result import (
    Result,
    has_optimum,
    is_constrained,
    linkage_of,
    losses_of,
    naming_of,
    success_level,
)
from jecga._user.variables import as_json

_SHOWN_VARIABLES, _SHOWN_TEXT = 12, 80
_OURS = "jecga: auto is its own portfolio of known methods, and not the papers' ECGA"
_PAPERS = "jecga, and this preset's paper, which `jecga list` names"

Lines: TypeAlias = Iterator[tuple[str, str]]  # each a label and a text


def summary_of(result: Result) -> str:
    """Return the text of `Result.summary`: a heading, and labelled lines below it."""
    info, runs = result.info, len(result.seeds)
    lines = [
        f"{info['algorithm']} on {info['problem']}, D = {info['dim']}: "
        f"{runs} run{'s' * (runs > 1)} of at most {info['budget']:,} evaluations"
        + ", each on its own data"
        * ("data_sets" in info)
    ]
    last = None
    for label, text in _lines(result):
        lines.append(f"{'' if label == last else label:<13}{text}".rstrip())
        last = label
    return "\n".join(lines)


def _lines(result: Result) -> Lines:
    """Yield the label and the text of each line of a summary below its heading."""
    info, runs, losses = result.info, len(result.seeds), losses_of(result)
    statuses = Counter(result.status.tolist()).most_common()
    yield "status", ", ".join(f"{count} {status}" for status, count in statuses)
    for kind, count in info.get("failures", {}).items():
        example = textwrap.shorten(info["first_failures"][kind], _SHOWN_TEXT, placeholder=" ...")
        yield "failed calls", f"{count:,} with {kind}: {example}".removesuffix(": ")
    if is_constrained(result):
        others = result.violation[result.violation > 0]
        rest = f"; the least violation among the rest is {others.min():.3g}" if others.size else ""
        yield "feasible", f"{result.feasible.sum()} of {runs}{rest}"
    ranked = np.argsort(losses, kind="stable")[: np.isfinite(losses).sum()]
    # Values on different data say nothing about each other.
    if comparable := ranked.size and "data_sets" not in info:
        yield "", "".join(f"{head:<18}" for head in ("best", "median", "mean", "worst"))
        yield "value", _spread(result.best_fitness[ranked], ".10g")
        if has_optimum(result):
            yield "error", _spread(result.error[ranked], ".3g")
    if info.get("noise"):
        errors = result.standard_error[ranked]
        if single := np.isnan(errors).sum():
            yield "noise", f"in {single} of {runs} runs the value is one sample, and may be lucky"
        if single < len(errors):
            typical = np.nanmedian(errors)
            yield "noise", f"means of repeats, with a standard error of about {typical:.2g}"
    if (level := success_level(result)) is not None:
        successes = np.sum(result.error <= level)
        yield "successes", f"{successes} of {runs} reached an error of {level:g}"
    if comparable:
        yield from _best_run(result)
    yield "to cite", _OURS if info["algorithm"] == "auto" else _PAPERS
    where = f"on {info['device']}, {info['precision']}"
    yield "evaluations", f"{result.evaluations.sum():,} in {info['seconds']:.1f} s {where}"


def _spread(ordered: np.ndarray, style: str) -> str:
    """Return the first, median, mean and last of some sorted numbers, set in four columns."""
    figures = ordered[0], np.median(ordered), ordered.mean(), ordered[-1]
    return "".join(f"{figure:<18{style}}" for figure in figures)


def _best_run(result: Result) -> Lines:
    """Yield the lines on the groups that the best run measured, and on its named variables."""
    if isinstance(linkage := linkage_of(result), _linkage.SteadyGroups):
        groups = _linkage.groups_of(linkage, result.best_run)
        if 1 < len(groups) < result.info["dim"]:
            yield "linkage", _linkage.described(groups)
    if naming := naming_of(result):
        point = result.best_solution[result.best_run]
        named = zip(naming.names, naming.flat_values(point), strict=True)
        values = list(itertools.compress(named, naming.in_use(point)))
        for name, value in values[:_SHOWN_VARIABLES]:
            shown = f"{value:.6g}" if isinstance(value, float) else as_json(value)
            yield "best point", f"{name} = {shown}"
        if len(values) > _SHOWN_VARIABLES:
            yield "", f"and {len(values) - _SHOWN_VARIABLES} more"
