"""A picture of where a histogram model puts its bins."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jecga import _checks
from jecga._algorithms.papers.ecga import ECGA
from jecga._algorithms.presets import as_algorithm
from jecga._batch.driver import driving
from jecga._batch.job import Job
from jecga._batch.result_builder import ResultBuilder
from jecga._batch.seeds import checked_seeds
from jecga._checks import InputError
from jecga._run import engine
from jecga._run.algorithm import Algorithm
from jecga._run.task import Task
from jecga._user.problem import Problem, definition
from jecga.parts import Bins, Histogram, Population
from jecga.plots._canvas import COLOURS, panels

_CELLS: dict[str, Any] = {"color": "#dcebf5", "edgecolor": COLOURS[0], "linewidth": 0.6}


def splits(
    problem: Problem,
    generations: Sequence[int] = (1, 3, 10),
    *,
    algorithm: str | Algorithm = "sod",
    seed: int = 0,
) -> Figure:
    """Make one run, and draw its bins and the selected individuals in the first two variables.

    Shaded cells have a code, and can be sampled. Local search is off.

    Args:
        problem: a problem of two or more variables.
        generations: those to draw, one in each panel, counted from 1.
        algorithm: a preset that has bins, or its name.
        seed: that of the run.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if the algorithm has no bins, or there is nothing to draw.

    Example:
        >>> jecga.plots.splits(jecga.problems.get("sphere", 2), [1, 2, 4]).savefig("splits.png")
    """
    wanted = sorted({_checks.whole_number("generations", g, 1, 100_000) for g in generations})
    settings = as_algorithm(algorithm)
    if not (isinstance(settings, ECGA) and isinstance(settings.evolution.model, Histogram)):
        raise InputError(f"algorithm={settings.name!r} has no bins to draw: use one such as 'sod'.")
    if not wanted or problem.dim < 2:
        raise InputError("Drawing splits needs two or more variables, and at least one generation.")
    settings = settings.replace(local_search=None, tolerance=None)
    job = Job.checked(problem, settings, (wanted[-1] + 1) * settings.evolution.population_size)
    space, naming = job.task.space, definition(problem).naming
    names = naming.axis_names if naming else ["variable 0", "variable 1"]
    figure = panels([f"generation {number}" for number in wanted], height=3.2)
    for axes, (selected, bins) in zip(figure.axes, _models(job, seed, wanted), strict=True):
        (left, bottom), (right, top) = ([e[v, : bins.used[v]] for v in (0, 1)] for e in bins[:2])
        for low, high in zip(left, right, strict=True):
            axes.bar(low, top - bottom, high - low, bottom, align="edge", **_CELLS)
        axes.plot(*selected.points[: selected.size, :2].T, ".", color=COLOURS[1], markersize=3)
        xlim, ylim, *_ = np.c_[space.frame_lower, space.frame_upper]
        axes.set(xlabel=names[0], ylabel=names[1], xlim=xlim, ylim=ylim, box_aspect=1)
    return figure


def _models(job: Job, seed: int, generations: list[int]) -> Iterator[tuple[Population, Bins]]:
    """Make one run, and yield the selected individuals and the bins of these generations."""
    builder = ResultBuilder(job, checked_seeds([seed]))
    with driving(builder, batch_size=1, longest_segment=1) as updates:
        for update in updates:
            run = update.state(0)
            if run.state.generation.number in generations:
                with job.scope():
                    model = jax.device_get(_next_model(job.algorithm, job.task, run))
                yield model


@jax.jit
def _next_model(algorithm: ECGA, task: Task, run: engine.Run) -> tuple[Population, Bins]:
    """Return the selected individuals and the bins that the run's next step will compute."""
    population, number, memory, _ = run.state.generation
    evolution = algorithm.evolution
    assert isinstance(evolution.model, Histogram)
    selected, key = evolution.select(engine.ask_key(run), population)
    return selected, evolution.model.encode(key, selected, number - 1, task.space, memory)[0]
