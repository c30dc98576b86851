"""For stepping the searches of `auto` without the engine."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jecga._algorithms.numerics.differences import Measurement
from jecga._algorithms.searches.bfgs import Bfgs
from jecga._batch.job import Job
from jecga._run.history import new_history
from jecga.parts import Evaluated

ASK, TELL = jax.jit(Measurement.ask, static_argnums=2), jax.jit(Bfgs.iterated)


def answered(objective, points, wanted):
    points, counted = np.asarray(points), np.arange(len(points)) < int(wanted)
    values = [objective(x) if counts else np.inf for x, counts in zip(points, counted, strict=True)]
    return Evaluated(points, np.array(values), counted)


def context_of(problem, budget=None, precision="float64", **changes):
    """What a search is told at the start of a run."""
    job = Job.checked(problem, "auto", budget, precision=precision)
    auto, task, key = job.stepped, jax.tree.map(jnp.asarray, job.task), jax.random.key(0)
    step = auto.step(lambda: key, task, new_history(task))
    context = auto.scheduler.context(auto.init(key, task), step, jnp.array(True))
    return dataclasses.replace(context, **changes)
