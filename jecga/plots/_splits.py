"""Where a histogram model puts its bins."""

from collections.abc import Iterator, Sequence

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
from jecga.plots._canvas import COLOURS, panels, title


def splits(
    problem: Problem,
    generations: Sequence[int] = (1, 3, 10),
    *,
    algorithm: str | Algorithm = "sod",
    seed: int = 0,
) -> Figure:
    """One run's bins in the first two variables, and the selected individuals that shaped them.

    Shaded cells have a code, and can be sampled. Local search is off.
    """
    wanted = sorted({_checks.whole_number("generations", g, 1, 100_000) for g in generations})
    settings = as_algorithm(algorithm)
    if not (isinstance(settings, ECGA) and isinstance(settings.evolution.model, Histogram)):
        raise InputError(f"algorithm={settings.name!r} has no bins to draw: use one such as 'sod'.")
    if not wanted or problem.dim < 2:
        raise InputError("Drawing splits needs two or more variables, and at least one generation.")
    settings = settings.replace(local_search=None, tolerance=None)
    job = Job.checked(problem, settings, (wanted[-1] + 1) * settings.evolution.population_size)
    frame = np.c_[job.task.space.frame_lower, job.task.space.frame_upper]
    naming = definition(problem).naming
    names = ["variable 0", "variable 1"] if naming is None else naming.axis_names
    figure, grid = panels(len(wanted), height=3.2)
    for axes, number, (selected, bins) in zip(
        grid, wanted, _models(job, seed, wanted), strict=True
    ):
        (left, bottom), (right, top) = ([e[v, : bins.used[v]] for v in (0, 1)] for e in bins[:2])
        for low, high in zip(left, right, strict=True):
            axes.bar(low, top - bottom, high - low, bottom, align="edge", color="#dcebf5")
        for draw, edges in ((axes.axvline, [*left, *right]), (axes.axhline, [*bottom, *top])):
            for edge in set(edges):
                draw(edge, color=COLOURS[0], linewidth=0.6)
        axes.plot(*selected.points[: selected.size, :2].T, ".", color=COLOURS[1], markersize=3)
        title(axes, f"generation {number}")
        axes.set(xlabel=names[0], ylabel=names[1], box_aspect=1)
        axes.set(xlim=frame[0], ylim=frame[1])
    return figure


def _models(job: Job, seed: int, generations: list[int]) -> Iterator[tuple[Population, Bins]]:
    builder = ResultBuilder(job, checked_seeds([seed]))
    with driving(builder, batch_size=1, longest_segment=1) as updates:
        for update in updates:
            run = update.states()[0]
            if run.state.generation.number in generations:
                with job.scope():
                    model = jax.device_get(_next_model(job.algorithm, job.task, run))
                yield model


@jax.jit
def _next_model(algorithm: ECGA, task: Task, run: engine.Run) -> tuple[Population, Bins]:
    """What the run's next step will compute, from the same key."""
    population, number, memory, _ = run.state.generation
    evolution = algorithm.evolution
    assert isinstance(evolution.model, Histogram)
    selected, key = evolution.select(engine.ask_key(run), population)
    return selected, evolution.model.encode(key, selected, number - 1, task.space, memory)[0]
