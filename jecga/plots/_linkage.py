"""A picture of which variables the runs have grouped."""

import numpy as np
from jaxtyping import Float, Int
from matplotlib.figure import Figure

from jecga import _checks, _linkage
from jecga._result import Result, linkage_of, naming_of
from jecga.plots._canvas import COLOURS, panels

_MOST_UNSORTED = 100  # variables: past it, scattered groups are only specks
_MOST_NAMED = 30
_MOST_CELLS = 1000  # along a side of the matrix


def linkage(result: Result, run: int | None = None) -> Figure:
    """Draw, for each pair of variables, the share of generations in which they were in one group.

    More than 100 variables are sorted by the groups of `run`, or of the best run. A second panel
    then shows the members of those groups.

    Args:
        result: what `run_batch` or `load` returned.
        run: the index of the one run to draw. By default all are pooled.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if the result has no such run.

    Example:
        >>> jecga.plots.linkage(result).savefig("linkage.png")
    """
    learned, dim, leader = linkage_of(result), result.info["dim"], result.best_run
    if run is not None:
        run = _checks.whole_number("run", run, 0, len(result.seeds) - 1)
        learned, leader = _linkage.of_runs(learned, [run]), 0
    heading = f"Linkage learned by {result.info['algorithm']} on {result.info['problem']}"
    if dim <= _MOST_UNSORTED:
        figure, order = panels(["Variables"]), np.arange(dim)
    else:
        groups = sorted(_linkage.groups_of(learned, leader), key=len, reverse=True)
        heading += f"\n{_linkage.described(groups)}"
        figure = panels(["Variables, sorted by group", "Members of the groups"], height=4.2)
        order = np.concatenate(groups or [list(range(dim))])[:: -(-dim // _MOST_CELLS)]
        linked = [group for group in groups if len(group) > 1]
        ranks = np.repeat(np.arange(len(linked)), list(map(len, linked)))
        colours, members = np.take(COLOURS, ranks, mode="wrap"), figure.axes[1]
        members.scatter(np.concatenate([[], *linked]), ranks + 1, s=4, c=colours, linewidths=0)
        members.set(xlabel="variable", ylabel="group, largest first", ylim=(len(linked) + 1, 0))
    figure.suptitle(heading, fontsize=10, parse_math=False)
    matrix, shares = figure.axes[0], _shares(learned, order)
    np.fill_diagonal(shares, np.nan)
    matrix.set_facecolor("0.8")
    extent = -0.5, dim - 0.5, dim - 0.5, -0.5
    image = matrix.imshow(
        shares, "Blues", vmin=0, vmax=np.nanmax(shares, initial=0.05), extent=extent
    )
    for axes in figure.axes:
        axes.locator_params(integer=True)
    figure.colorbar(image, label="share of generations in one group")
    if dim <= _MOST_NAMED and (naming := naming_of(result)):
        matrix.set_xticks(order, naming.names, rotation=90, parse_math=False)
        matrix.set_yticks(order, naming.names, parse_math=False)
    return figure


def _shares(
    learned: _linkage.Linkage, variables: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n n"]:
    """Return the share of all runs' generations in which two of these variables shared a group."""
    if isinstance(learned, _linkage.SteadyGroups):
        runs = zip(learned.labels[:, variables], learned.generations, strict=True)
        total = sum((own[:, None] == own) * float(generations) for own, generations in runs)
    else:
        total = learned.sum(axis=0)[np.ix_(variables, variables)]
    return total / np.max(total, initial=1)
