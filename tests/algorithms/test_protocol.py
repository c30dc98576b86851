"""Every search of both portfolios keeps to `protocol.Search`, alone and as one of several slots."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import context_of, start_at, with_groups
from support import bowl

from jecga._algorithms.linkage.blocks import Blocks
from jecga._algorithms.portfolio.algorithm import Auto, LargeAuto
from jecga._algorithms.protocol import Status
from jecga._algorithms.searches.ecga import DiscreteEcga
from jecga._algorithms.searches.model import ModelSearch
from jecga._algorithms.searches.sqp import SqpSearch
from jecga._algorithms.searches.transfers import Transfers
from jecga._kernels.control import pick
from jecga._run.limits import Limits
from jecga.parts import Evaluated

pytestmark = pytest.mark.usefixtures("x64")
SEARCHES = [(4, kind) for kind in Auto.scheduler.searches]
SEARCHES += [(4, ModelSearch)]  # which has no arm
SEARCHES += [(120, kind) for kind in LargeAuto.scheduler.searches]
each_search = pytest.mark.parametrize(
    ("dim", "kind"), SEARCHES, ids=[kind.__name__ for _, kind in SEARCHES]
)
# For each step: the share of the wanted rows that are evaluated, and a factor of their fitness.
TREATMENT = np.array([[1, 1]] * 3 + [[0, 1], [0.5, 1], [1, np.inf]] + [[1, 1]] * 4 + [[1, 0]] * 150)


def started(dim, kind, key):
    """In a run with a best point, and if it has many variables, with groups of 3, 5 and 110."""
    integer = {"integer": True} if kind in (DiscreteEcga, Transfers) else {}
    unbounded = bowl(upper=np.r_[np.inf, np.ones(dim - 1)], dim=dim, start=(0, 1), **integer)
    context, point = context_of(unbounded), jnp.full(dim, 0.6)
    value = jnp.sum((point - 0.3) ** 2)
    history = context.history._replace(
        evaluations=jnp.int32(1), best_point=point, best_fitness=value
    )
    slot = context.slot._replace(incumbent_fitness=value, start=start_at(point))
    slot = slot._replace(incumbent=point) if dim > 100 else slot._replace(best=value)
    context = dataclasses.replace(context, key_fn=lambda: key, history=history, slot=slot)
    if kind is SqpSearch:
        limits = Limits.of(1, np.zeros(0), np.float64)
        context = dataclasses.replace(context, task=context.task._replace(limits=limits))
    search = kind.init(context)
    if dim > 100:
        groups = jnp.repeat(jnp.int32([0, 3, 8, 9, 10]), np.array([3, 5, 1, 1, 110]))
        blocks = Blocks.of(groups, jnp.minimum(jnp.arange(dim, dtype=np.int32), 9), context.space)
        state = context.state._replace(shared=context.state.shared._replace(blocks=blocks))
        context = with_groups(dataclasses.replace(context, state=state), groups)
        search = search.prepare(context)
    return search.start(slot.start, context), slot.start, context


def stepped(search, start, context, share, factor):
    points, count = search.ask(context)
    assert points.shape[0] <= context.rows and points.shape[1:] == (context.space.dim,)
    points, row = (
        jnp.pad(points, ((0, context.rows - len(points)), (0, 0))),
        np.arange(context.rows),
    )
    finite = jnp.all(jnp.isfinite(points) | (row >= count)[:, None])
    points, counted = context.space.confine(points), row < share * count
    fitness = jnp.where(counted, factor * jnp.sum((points - 0.3) ** 2, axis=1), jnp.inf)
    if context.task.limits is not None:
        context = dataclasses.replace(context, answers=jnp.c_[fitness, 0.4 - points[:, 0]])
    told, status = search.tell(Evaluated(points, fitness, counted), context)
    assert isinstance(status, Status)
    assert np.shape(status.suggestion) in ((), (context.space.dim,))
    return pick(status.done, told.start(start, context), told), (count, finite, status.done)


def types(tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): (leaf.shape, leaf.dtype) for path, leaf in leaves}


@each_search
def test_its_state_keeps_its_shape_in_several_slots_at_once(dim, kind):
    def slot(key):
        search, start, context = started(dim, kind, key)
        able = jnp.asarray(search.able(context))
        assert isinstance(kind.applies(context), bool)
        assert (able.shape, able.dtype) == ((), bool)
        return kind.init(context), search, stepped(search, start, context, 1, 1)[0]

    first, *later = jax.eval_shape(jax.vmap(slot), jax.random.split(jax.random.key(0), 3))
    for state in later:
        assert types(state) == types(first)


@each_search
def test_it_survives_few_rows_none_and_failures_and_ends_on_a_plateau(dim, kind):
    @jax.jit
    def steps(key):
        search, start, context = started(dim, kind, key)

        def step(search, now):
            number, treatment = now
            history = context.history._replace(evaluations=context.rows * number)
            slot = context.slot._replace(spent=history.evaluations)
            later = dataclasses.replace(context, history=history, slot=slot)
            later = dataclasses.replace(later, key_fn=lambda: jax.random.fold_in(key, number))
            return stepped(search, start, later, *treatment)

        numbers = 1 + np.arange(len(TREATMENT), dtype=np.int32)
        return jax.lax.scan(step, search, (numbers, TREATMENT))[1], context.rows

    (counts, finite, done), rows = steps(jax.random.key(0))
    assert finite.all()
    assert counts[0] > 0
    assert 0 <= counts.min() <= counts.max() <= rows
    # A model search has no slot to give up.
    assert done.any() or (dim > 100 and kind.pausable) or kind is ModelSearch
