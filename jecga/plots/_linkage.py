"""Which variables the runs have grouped."""

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jecga import _checks, _linkage
from jecga._result import Result, linkage_of, naming_of
from jecga.plots._canvas import COLOURS, panels, title

_MOST_UNSORTED = 100  # variables: past it, scattered groups are only specks
_MOST_NAMED = 30
_MOST_CELLS = 1000  # along a side of the matrix


def linkage(result: Result, run: int | None = None) -> Figure:
    """The share of generations in which two variables were grouped, for one run or over all.

    More than 100 variables are sorted by the groups of that run, or of the best one. A second panel
    then shows the members of those groups.
    """
    learned, dim, leader = linkage_of(result), result.info["dim"], result.best_run
    if run is not None:
        run = _checks.whole_number("run", run, 0, len(result.seeds) - 1)
        learned, leader = _linkage.of_runs(learned, [run]), 0
    heading = f"Linkage learned by {result.info['algorithm']} on {result.info['problem']}"
    if dim <= _MOST_UNSORTED:
        figure, (axes,) = panels(1)
        _matrix(axes, _linkage.shares(learned, np.arange(dim)), dim, "variable")
        if (naming := naming_of(result)) is not None and dim <= _MOST_NAMED:
            axes.set_xticks(range(dim), naming.names, rotation=90, parse_math=False)
            axes.set_yticks(range(dim), naming.names, parse_math=False)
        title(axes, heading)
        return figure

    (groups,) = _linkage.groups_of(_linkage.of_runs(learned, [leader]))
    groups.sort(key=len, reverse=True)
    linked = [group for group in groups if len(group) > 1]
    figure, (left, right) = panels(2, height=4.2)
    figure.suptitle(f"{heading}\n{_linkage.described(groups)}", fontsize=10, parse_math=False)
    shown = np.concatenate(groups or [list(range(dim))])[:: -(-dim // _MOST_CELLS)]
    _matrix(left, _linkage.shares(learned, shown), dim, "variables, sorted by group")
    _members(right, linked, dim)
    return figure


def _matrix(axes: Axes, shares: Float[np.ndarray, "n n"], dim: int, label: str) -> None:
    pairs = np.ma.masked_array(shares, np.eye(len(shares), dtype=bool))
    axes.set_facecolor("0.8")
    image = axes.imshow(
        pairs,
        cmap="Blues",
        vmin=0,
        vmax=max(pairs.filled(0).max(), 0.05),
        extent=(-0.5, dim - 0.5, dim - 0.5, -0.5),
    )
    shrink = 1 if dim <= _MOST_UNSORTED else 0.6
    axes.figure.colorbar(image, label="share of generations in one group", shrink=shrink)
    axes.set(xlabel=label, ylabel=label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, nbins="auto"))


def _members(axes: Axes, groups: list[list[int]], dim: int) -> None:
    ranks: Int[np.ndarray, " n"] = np.repeat(np.arange(len(groups)), [len(g) for g in groups])
    variables = [variable for group in groups for variable in group]
    axes.scatter(variables, ranks + 1, s=4, c=np.take(COLOURS, ranks % len(COLOURS)), linewidths=0)
    axes.set(xlabel="variable", ylabel="group, largest first")
    axes.set(xlim=(-0.5, dim - 0.5), ylim=(len(groups) + 1, 0))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
