"""Curves with bands around them, such as those of convergence."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jecga._checks import InputError
from jecga._result import Result, errors_of, has_optimum, is_unsound
from jecga.plots._canvas import COLOURS, panels

_ERROR_FLOOR = 1e-8
_DASHES = "solid", "dashed", "dotted", "dashdot"

Curve: TypeAlias = Sequence[np.ndarray]  # x, and the y of the band's edge, line and other edge


def convergence(results: Result | Sequence[Result] | Mapping[str, Result]) -> Figure:
    """Draw the runs' median error so far, in a band from the first to the third quartile.

    Each problem gets a panel. If its optimum is unknown, values are drawn in place of errors.
    Errors below 1e-8, or below a smaller target, are drawn at that level.

    Args:
        results: one `Result` or a list of them, whose curves are named by their algorithms, or a
            mapping from the curves' names to results.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if `results` is empty.

    Example:
        >>> jecga.plots.convergence({"ours": result, "theirs": other}).savefig("errors.png")
    """
    pairs: Any = [results] if isinstance(results, Result) else results
    pairs = (
        pairs.items() if isinstance(pairs, Mapping) else ((r.info["algorithm"], r) for r in pairs)
    )
    cases = defaultdict[str, dict[str, Result]](dict)
    for name, result in pairs:
        named = cases[f"{result.info['problem']}, D = {result.info['dim']}"]
        named[f"{name} ({len(named) + 1})" if name in named else str(name)] = result
    if not cases:
        raise InputError("results is empty: give at least one Result.")
    return convergence_panels(cases)


def convergence_panels(cases: Mapping[str, Mapping[str, Result]]) -> Figure:
    """Draw `convergence` for results that are keyed by a panel's title, then a curve's name."""
    curves = {
        case: {name: _convergence_curve(result) for name, result in named.items()}
        for case, named in cases.items()
    }
    figure = curve_panels(curves, xlabel="evaluations", ylabel="value", xlim=(0, None))
    for axes, named in zip(figure.axes, cases.values(), strict=True):
        axes.locator_params(axis="x", nbins=4)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        if all(map(has_optimum, named.values())):
            axes.set(ylabel="error", yscale="log" if np.isfinite(axes.dataLim.y0) else "linear")
    return figure


def _convergence_curve(result: Result) -> Curve:
    """Return the evaluations in a result's history, and its runs' three quartiles at each."""
    spent, values = result.history
    shown = spent >= spent[-1] / 100  # the first are random guesses, and would set the scale
    rows = quartiles(result, np.where(is_unsound(result)[:, None], np.nan, values))[1:4, shown]
    if has_optimum(result):
        rows = np.maximum(rows, min(result.info["target"] or np.inf, _ERROR_FLOOR))
    return spent[shown], *rows


def quartiles(result: Result, values: Float[np.ndarray, "runs *H"]) -> Float[np.ndarray, "5 *H"]:
    """Return the `five_numbers` of the errors of a result's values, from best to worst.

    If the optimum is unknown, they are those of the values themselves.
    """
    if has_optimum(result):
        return five_numbers(errors_of(result, values))
    return -five_numbers(-values) if result.info["maximize"] else five_numbers(values)


def five_numbers(values: Float[np.ndarray, "runs *H"]) -> Float[np.ndarray, "5 *H"]:
    """Return the least, the three quartiles and the greatest along the first axis.

    These are NumPy's "midpoint" quantiles, but NaN ranks last, and spoils only those it reaches.
    """
    ordered, places = np.sort(values, axis=0), np.linspace(0, len(values) - 1, 5)
    return (ordered[places.astype(int)] + ordered[np.ceil(places).astype(int)]) / 2


def curve_panels(cases: Mapping[str, Mapping[str, Curve]], **settings: Any) -> Figure:
    """Draw curves that are keyed by a panel's title, then by their names in the legend.

    The `settings` are passed to each panel's `Axes.set`.
    """
    figure, lines = panels(cases), {}
    styles = defaultdict[str, Any](itertools.cycle(itertools.product(_DASHES, COLOURS)).__next__)
    for axes, curves in zip(figure.axes, cases.values(), strict=True):
        for name, (x, low, middle, high) in curves.items():
            dashes, colour = styles[name]
            (lines[name],) = axes.plot(x, middle, color=colour, linestyle=dashes)
            axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
        axes.set(**settings)
        axes.grid(alpha=0.25)
    columns = max(1, int(figure.get_figwidth() * 11) // (max(map(len, lines)) + 8))
    legend = figure.legend(
        lines.values(), lines, loc="outside upper center", ncols=columns, frameon=False
    )
    for text in legend.texts:
        text.set(parse_math=False)
    return figure
