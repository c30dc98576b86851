"""An index past the end of an array is found, unless the result does not rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from everyday_jax import DIM, GRID, overrun_in, own_jvp, runge_kutta
from jax import lax
from support import needs_internals, small

import jecga
from jecga import Choice, InputError, Problem, Real
from jecga._user.problem import as_it_stands, definition, overruns

pytestmark = pytest.mark.usefixtures("quick_compile")
NEXT, INSIDE = np.arange(DIM) + 1, np.arange(DIM) < 3


@needs_internals
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[0] + x[4] * jnp.linspace(0, 3, 12)).sum(),
        lambda x: (jnp.exp(-x[4] * GRID) * GRID).sum(),
        lambda x: jnp.where(GRID < 0.5, x[4], x[0]).sum(),
        lambda x: jnp.where(x[0] > 0.5, x[4], 0),
        lambda x: jnp.linalg.solve(jnp.array([[x[4], 1], [1, x[0]]]), x[:2]),
        lambda x: runge_kutta(x * x[4]),
        lambda x: jnp.interp(x[4], GRID, x),
        lambda x: x[jnp.linspace(0, 4, 5).astype(int)].sum(),
        lambda x: (x[NEXT] * jnp.arange(1.0, 5)).sum(),
        lambda x: x[jnp.where(INSIDE, 0, NEXT)].sum(),
        lambda x: jax.checkpoint(lambda y: y[4])(x),
        lambda x: own_jvp(x * x[4]),
        lambda x: jax.vmap(lambda i: x[i])(NEXT),
        lambda x: jnp.outer(x, x)[4, 1:3],
        lambda x: jnp.outer(x, x)[NEXT, 1:3],
        lambda x: lax.fori_loop(0, 5, lambda i, total: total + x[i], 0.0),
        lambda x: lax.while_loop(lambda s: s[0] < 5, lambda s: (s[0] + 1, x[s[0]]), (0, x[0])),
        lambda x: lax.cond(x[0] > 0.5, lambda: x[NEXT].sum(), lambda: x[0]),
        lambda x: jnp.minimum(x[NEXT][-1], 0.1),
        lambda x: jnp.arcsin(x[NEXT]),
        lambda x: jnp.asarray(NEXT)[NEXT] == 4,
        lambda x: jnp.asarray(INSIDE)[NEXT] * x,
        lambda x: jnp.take(NEXT, NEXT) * x,
        lambda x: jnp.zeros(DIM).at[NEXT].add(x),
        lambda x: x.at[4].set(7.0),
        lambda x: jax.vmap(jax.jit(lambda i: x.at[i].set(7.0) * x[i - 1]))(NEXT),
        lambda x: jax.grad(lambda y: lax.scan(lambda s, i: (s * y[i], 0), 1.0, NEXT)[0])(x),
        lambda x: lax.dynamic_slice(x, [4], [1]),
    ],
)
def test_overruns_that_count(function):
    assert "rests on an index out of range" in overrun_in(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where(jnp.arange(4.0) < 3, x[NEXT], 0),
        lambda x: jnp.where(jnp.sqrt(NEXT) < 2, x[NEXT], 0),
        lambda x: jnp.where(INSIDE & (x > 0), x[NEXT], 0),
        lambda x: x[NEXT] * jnp.linspace(1, 0, 4),
        lambda x: x[NEXT] * jnp.heaviside(3.0 - jnp.arange(4.0), 0.0),
        lambda x: x[NEXT] @ jnp.triu(jnp.ones((4, 4)), 1),
        lambda x: jax.jit(jnp.multiply)(x[NEXT], INSIDE),
        lambda x: x[NEXT].sum(where=INSIDE),
        lambda x: x[NEXT][:-1],
        lambda x: x[NEXT].at[-1].set(0),
        lambda x: jnp.stack([x[i + 1] for i in range(4)]) * INSIDE,
        lambda x: sum(jnp.where(i < 3, x[i + 1], 0) for i in range(4)),
        lambda x: sum(x[i + 1] * INSIDE[i] for i in range(4)),
        lambda x: lax.cond(False, lambda y: y, lambda _: x[0], x[4]),
        lambda x: lax.fori_loop(0, 2, lambda _, y: y + jnp.where(INSIDE, y[NEXT], 0), x),
        lambda x: jnp.sqrt(x[NEXT]) * INSIDE,
        lambda x: jnp.log(x[NEXT]) * INSIDE,
        lambda x: x.at[4].get(mode="clip"),
        lambda x: jnp.zeros(DIM).at[NEXT].add(x * INSIDE),
        lambda x: jnp.zeros(DIM).at[NEXT].add(x, mode="drop"),
        lambda x: jax.ops.segment_sum(x, NEXT, DIM) + jnp.bincount(NEXT, x, length=DIM),
    ],
)
def test_what_is_read_and_dropped_does_not_count(function):
    assert not overrun_in(function)


def looked_up(x, shift=0):
    return jnp.asarray(GRID)[x[0].astype(int) + shift]


@needs_internals
@pytest.mark.parametrize("role", ["objective", "inequalities", "equalities", "repair"])
def test_each_answer_is_judged_by_its_own_point_and_data(role):
    function = (lambda x, shift: x + looked_up(x, shift)) if role == "repair" else looked_up
    roles = {"objective": lambda x, _: x[0], role: function}
    problem = Problem(lower=0, upper=7, dim=1, integer=True, args=(0,), **roles)
    problem = as_it_stands(problem.with_args(np.array([0, 2]), in_axes=0))
    found = overruns(problem, [[3], [3], [1], [7], [np.nan]], [0, 1, 1, 0, 0])
    assert [text.startswith(role) for text in found] == [False, True, False, True, False]


@needs_internals
def test_what_overruns_everywhere_is_refused_before_a_run():
    problem = Problem(lambda x, places: x[places].sum(), 0, 1, dim=3, args=(np.array([0, 2]),))
    assert as_it_stands(problem).evaluate([[1, 2, 4]]) == 5
    with pytest.raises(InputError, match="index 3 is out of bounds for axis 0 with size 3"):
        as_it_stands(problem.with_args(np.array([1, 3])))


def test_a_function_without_a_doubtful_index_needs_no_program():
    problem = Problem(
        lambda v: v["x"][0] * v["x"][-1] + jnp.interp(0.5, GRID[1:], v["x"]) + v["gain"],
        variables={"x": Real(0, 1, shape=3), "gain": Choice([1, 5])},
    )
    assert not definition(problem).objective.indexes


@needs_internals
def test_an_answer_that_drops_a_job_is_no_success():
    def longest(machines, shift):
        return jnp.zeros(2).at[machines.astype(int) + shift].add(jnp.array([3.0, 2, 2])).max()

    problem = Problem(longest, 0, 1, dim=3, integer=True, args=(0,))
    problem = problem.with_args(np.array([0, 1]), in_axes=0, optimum=4)
    result = jecga.run_batch(problem, [0, 0], algorithm=small("sod", local_search=None), budget=500)
    assert (result.status == "bad_index").tolist() == [False, True]
    assert (result.best_fitness.tolist(), result.error.tolist()) == ([4, 0], [0, np.inf])
    assert result.best_run == 0


@needs_internals
def test_nor_is_it_in_minimize():
    options = {"algorithm": small("sod"), "budget": 1000, "integrality": True, "compile": True}
    found = jecga.minimize(lambda x: -looked_up(x) - x[0], [(0, 4)], **options)
    assert not found.success
    assert "index 4 is out of bounds" in found.message
