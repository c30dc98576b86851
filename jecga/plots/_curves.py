"""Curves against evaluations or dimension."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from jecga._checks import InputError
from jecga._result import Result, errors_of, is_unsound
from jecga.plots._canvas import legend, line_style, panels, title

_ERROR_FLOOR = 1e-8
_EASIEST_TARGET = 100


def convergence(results: Result | Sequence[Result] | Mapping[str, Result]) -> Figure:
    """The median error so far, or the value if the optimum is unknown, within its quartiles.

    Each problem gets a panel. Curves are named by algorithm, or by the keys of a mapping.
    Errors below 1e-8, or below a smaller target, are drawn at that level.
    """
    if isinstance(results, Mapping):
        named = list(results.items())
    else:
        listed = [results] if isinstance(results, Result) else results
        named = [(result.info["algorithm"], result) for result in listed]
    if not named:
        raise InputError("results is empty: give at least one Result.")
    cases: dict[str, dict[str, Result]] = {}
    for name, result in named:
        curves = cases.setdefault(f"{result.info['problem']}, D = {result.info['dim']}", {})
        curves[f"{name} ({len(curves) + 1})" if name in curves else str(name)] = result
    return convergence_panels(cases)


def convergence_panels(cases: Mapping[str, Mapping[str, Result]]) -> Figure:
    figure, grid = panels(len(cases))
    names = list(dict.fromkeys(name for curves in cases.values() for name in curves))
    for axes, (case, curves) in zip(grid, cases.items(), strict=True):
        title(axes, case)
        for name, result in curves.items():
            _band(axes, result, line_style(names.index(name)))
    legend(figure, names)
    return figure


def _band(axes: Axes, result: Result, style: dict[str, Any]) -> None:
    spent, values = result.history
    values = np.where(is_unsound(result)[:, None], np.nan, values)
    known = result.info["optimum"] is not None
    if known:
        floor = min(result.info["target"] or _ERROR_FLOOR, _ERROR_FLOOR)
        values = np.maximum(errors_of(result, values), floor)
    # The first evaluations are random guesses, and would set the scale.
    shown = spent >= spent[-1] / 100
    low, median, high = _quartiles(values[:, shown], result.info["maximize"] and not known)
    axes.plot(spent[shown], median, **style)
    axes.fill_between(spent[shown], low, high, color=style["color"], alpha=0.18, linewidth=0)
    axes.set(xlabel="evaluations", ylabel="error" if known else "value", xlim=(0, None))
    if known and np.isfinite(median).any():
        axes.set_yscale("log")
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.25)


def _quartiles(values: np.ndarray, maximize: bool) -> np.ndarray:
    """Runs that have no feasible value yet rank last, and hide only the quartiles they reach."""
    sign = -1 if maximize else 1
    ordered = sign * np.sort(sign * values, axis=0)
    places = np.array([0.25, 0.5, 0.75]) * (len(values) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    return below + (places % 1)[:, None] * (above - below)


def target_panels(results: Mapping[Any, Result]) -> Figure:
    """For each dimension, the ECDF of the evaluations to each target. Keys are study labels."""
    dims = list(dict.fromkeys(label.dim for label in results))
    names = list(dict.fromkeys(label.algorithm for label in results))
    figure, grid = panels(len(dims))
    for axes, dim in zip(grid, dims, strict=True):
        for index, name in enumerate(names):
            own = [r for label, r in results.items() if (label.dim, label.algorithm) == (dim, name)]
            hits = np.sort(np.concatenate([_target_hits(result).ravel() for result in own]))
            spent = np.geomspace(1, max(result.info["budget"] for result in own), 300)
            share = np.searchsorted(hits, spent, side="right") / max(len(hits), 1)
            axes.step(spent, share, where="post", **line_style(index))
        title(axes, f"D = {dim}")
        axes.set(xscale="log", xlabel="evaluations", ylabel="share of targets", ylim=(-0.02, 1.02))
        axes.grid(alpha=0.25)
    legend(figure, names)
    return figure


def _target_hits(result: Result) -> np.ndarray:
    errors, evaluations = result.hits
    return evaluations[:, (errors <= _EASIEST_TARGET) & (errors >= (result.info["target"] or 0))]


def growth_panels(series: Mapping[tuple[str, str], np.ndarray]) -> Figure:
    """Rows of (D, population size, evaluations), by problem and algorithm."""
    figure, grid = panels(2, height=3.8)
    for column, (axes, quantity) in enumerate(
        zip(grid, ("population", "evaluations"), strict=True), 1
    ):
        for index, points in enumerate(series.values()):
            dims = np.unique(points[:, 0])
            means = [points[points[:, 0] == dim, column].mean() for dim in dims]
            axes.loglog(dims, means, **line_style(index))
            axes.plot(points[:, 0], points[:, column], ".", color=line_style(index)["color"])
        ticks = np.unique(np.concatenate([points[:, 0] for points in series.values()]))
        axes.set(xlabel="variables", ylabel=quantity)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
    legend(figure, [f"{algorithm} on {problem}" for problem, algorithm in series])
    return figure
