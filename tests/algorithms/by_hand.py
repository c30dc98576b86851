"""For stepping the searches of `auto` without the engine."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jecga._algorithms.numerics.differences import Measurement
from jecga._algorithms.protocol import Start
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
    state = auto.init(key, task)
    context = auto.scheduler.applicable(step).context(state, state.slots, step, jnp.array(True))
    return dataclasses.replace(context, **changes)


def with_groups(context, groups):
    """The same context once these groups have been learned."""
    known = context.grouping._replace(groups=jnp.int32(groups), quiet_left=jnp.int32(0))
    searches = context.state.searches | {type(known).__name__: known}
    return dataclasses.replace(context, state=context.state._replace(searches=searches))


def stepped(search, objective, context, step):
    """One step of a search on a JAX objective of many rows. Gives its state, batch and status."""
    context = dataclasses.replace(
        context, key_fn=lambda: jax.random.fold_in(jax.random.key(0), step)
    )
    points, wanted = search.ask(context)
    points = jnp.pad(points, ((0, context.rows - len(points)), (0, 0)))
    counted = np.arange(context.rows) < wanted
    batch = Evaluated(points, jnp.where(counted, objective(points), jnp.inf), counted)
    search, status = search.tell(batch, context)
    return search, (batch, status)


def steps_of(search, objective, context, count):
    """The state after so many steps, and each step's state, batch and status."""

    def step(search, number):
        search, told = stepped(search, objective, context, number)
        return search, (search, *told)

    return jax.lax.scan(step, search, np.arange(count, dtype=np.int32))


def start_at(point, step=0.1, population=8, budget=1000.0):
    return Start(
        jnp.asarray(point, float), jnp.float64(step), jnp.int32(population), jnp.float64(budget)
    )
