"""Draws timeline.png: which search had the budget in one run of `auto`, and what each gained.

No public name tells that, so it steps the engine itself.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jecga
from jecga._batch.job import Job
from jecga._batch.seeds import key_data_of
from jecga._kernels.fuse import without_kernels
from jecga._run import engine

PROBLEM, SEED, BUDGET = jecga.problems.cec2005(11), 0, 100_000


def steps():
    """For each step: its search, and the run's evaluations and best error after it."""
    job = Job.checked(PROBLEM, "auto", BUDGET)
    auto = job.stepped

    @jax.jit
    def step(task, run):
        proposal, run = engine.ask(auto, 0, task, run)
        return engine.tell(auto, 0, task, run, proposal, PROBLEM.evaluate(proposal.points))

    with job.scope(), without_kernels():
        run = jax.jit(engine.init)(auto, job.task, key_data_of(np.array([SEED]))[0])
        arms = [arm for arm in auto.scheduler.arms if arm.search.__name__ in run.state.searches]
        while not run.finished:
            name, run = arms[run.state.slots.arm].name, step(job.task, run)
            yield name, run.history.evaluations, float(run.history.best_fitness) - PROBLEM.optimum


def draw(names, ends, errors):
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), height_ratios=(2, 3))
    starts, errors = np.r_[0, ends[:-1]], np.maximum(errors, 1e-10)
    gained = errors < np.r_[np.inf, errors[:-1]]
    top.semilogy(ends, errors, color="0.7", linewidth=1, drawstyle="steps-post")
    for row, name in enumerate(rows := list(dict.fromkeys(names))):
        own, colour = names == name, f"C{row}"
        first, last = np.flatnonzero(np.diff(own, prepend=False, append=False)).reshape(-1, 2).T
        spans = np.c_[starts[first], ends[last - 1] - starts[first]]
        bottom.broken_barh(spans, (row - 0.4, 0.8), color=colour, linewidth=0.5)
        top.plot(ends[own & gained], errors[own & gained], ".", color=colour, markersize=4)
    top.set_ylabel("error of the best point")
    bottom.set(yticks=range(len(rows)), yticklabels=rows, xlabel="evaluations")
    bottom.invert_yaxis()
    figure.tight_layout()
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    draw(*map(np.array, zip(*steps(), strict=True)))
