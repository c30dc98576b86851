"""`preset("auto", parallel=N)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import GPU, assert_same_runs, bowl

import jecga
from jecga._algorithms.portfolio.table import Table


def parallel(width):
    return jecga.preset("auto", parallel=width)


def two_blocks(x, xp=jnp):
    """Rosenbrock's valley in variables 0 and 2, and ripples in 1 and 3."""
    ripples = xp.sum(x[..., 1::2] ** 2 + 1 - xp.cos(6 * x[..., 1::2]), axis=-1)
    return 100 * (x[..., 2] - x[..., 0] ** 2) ** 2 + (1 - x[..., 0]) ** 2 + ripples


PROBLEM = jecga.Problem(two_blocks, -3, 3, dim=4, optimum=0)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3)), min_size=4, max_size=4))
def test_rows_are_dealt_in_order_of_urgency_and_each_once(slots):
    wanted, urgency = (np.array(column) for column in zip(*slots, strict=True))
    first_rows = np.arange(0, 20, 5, dtype=np.int32)
    table = Table.empty(20, 1, (), jnp.int32(wanted))._replace(points=jnp.arange(20.0)[:, None])
    table, dealt = table.opened(jnp.ones(4, bool), jnp.int32(wanted)), []
    for _ in range(3):
        table, rows = table.deal(jnp.array(urgency, float), first_rows, 7)
        real = np.asarray(rows.slot) < 4
        np.testing.assert_array_equal(rows.points[real, 0], rows.place[real])
        dealt += np.where(real, rows.place, -1).tolist()
    order = np.argsort(urgency, kind="stable")
    expected = [5 * slot + row for slot in order for row in range(wanted[slot])]
    assert dealt == expected + [-1] * (21 - len(expected))


def test_it_solves_and_reports_linkage_and_resumes(tmp_path):
    options = {"algorithm": parallel(32), "budget": 12_000, "checkpoint": tmp_path}
    unbroken = jecga.run_batch(PROBLEM, range(4), **options | {"checkpoint": None})
    assert unbroken.error.max() < 1e-8
    assert unbroken.linkage == [[[0, 2], [1], [3]]] * 4
    assert unbroken.info["settings"]["parallel"] == 32
    cut = jecga.run_batch(
        PROBLEM, range(4), callback=lambda p: p.evaluations.max() > 500, **options
    )
    assert "stopped" in cut.status
    assert_same_runs(jecga.run_batch(PROBLEM, range(4), **options), unbroken)
    with pytest.raises(jecga.InputError, match="parallel was 32 and is now None"):
        jecga.run_batch(PROBLEM, range(4), **options | {"algorithm": "auto"})


@pytest.mark.parametrize("width", [1, 4097, 2.5, "many"])
def test_other_widths_are_refused(width):
    with pytest.raises(jecga.InputError, match=r"parallel=.* from 2 to 4,096"):
        parallel(width)


def test_a_mistyped_setting_is_pointed_to_it():
    with pytest.raises(jecga.InputError, match="Did you mean 'parallel'"):
        jecga.preset("auto", paralel=8)


@pytest.mark.parametrize(("width", "budget"), [(2, 5001), (4096, 200_000)])
def test_every_step_has_exactly_that_many_points(width, budget, quick_compile):
    calls = []

    def objective(points):
        calls.append(points)
        return two_blocks(points, np)

    problem = jecga.Problem.from_python(objective, -3, 3, dim=4, batched=True)
    start = np.linspace(-1, 1, 12).reshape(3, 4)
    result = jecga.run_batch(problem, [0], algorithm=parallel(width), budget=budget, initial=start)
    assert [len(points) for points in calls] == [width] * (budget // width) + [budget % width]
    np.testing.assert_array_equal(np.concatenate(calls)[:3], start)
    assert result.best_fitness[0] < 1e-4


def test_a_gpus_step_gives_the_same_run(quick_compile):
    """The values are rounded, or else a last digit would decide between two slots that tie."""
    problem = jecga.Problem(lambda x: jnp.round(two_blocks(x), 6), -3, 3, dim=4, optimum=0)
    options = {"algorithm": parallel(16), "budget": 160}
    plain = jecga.run_batch(problem, range(4), **options)
    wide = jecga.run_batch(problem, range(4), device=GPU, **options)
    np.testing.assert_allclose(wide.history.best_fitness, plain.history.best_fitness, rtol=1e-3)
    long = jecga.run_batch(problem, range(4), algorithm=parallel(16), device=GPU)
    assert long.error.max() == 0


def test_with_constraints(quick_compile):
    limits = {"inequalities": lambda x: 0.5 - x[0], "equalities": lambda x: x[1] - x[2] - 1}
    problem = jecga.Problem(lambda x: x @ x, -2, 2, dim=3, tolerance=1e-8, **limits)
    result = jecga.run_batch(problem, range(3), algorithm=parallel(16), budget=3000)
    np.testing.assert_allclose(result.best_solution, [[0.5, 0.5, -0.5]] * 3, atol=1e-3)
    assert result.feasible.all()


def test_with_choices_a_repair_and_a_data_set_for_each_run(quick_compile):
    def loss(v, best):
        return (v["n"] - best) ** 2 + abs(v["size"] - 64) + jnp.sum(v["shares"] ** 2)

    def repair(v):
        return v | {"shares": v["shares"] / v["shares"].sum()}

    variables = {"n": jecga.Integer(0, 20), "size": jecga.Choice([16, 64, 8])}
    variables["shares"] = jecga.Real(0.01, 1, shape=2)
    problem = jecga.Problem(loss, variables=variables, repair=repair, args=(0,))
    problem = problem.with_args(np.array([3, 17]), in_axes=0)
    result = jecga.run_batch(problem, range(2), algorithm=parallel(16), budget=6000)
    assert [(v["n"], v["size"]) for v in result.best_variables] == [(3, 64), (17, 64)]
    np.testing.assert_allclose(result.best_fitness, 0.5, atol=1e-4)


def test_with_noise_and_failures_in_float32(quick_compile):
    def noisy(x, key):
        return jnp.where(x[0] > 2, jnp.nan, jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key))

    problem = jecga.Problem(noisy, -5, 5, dim=3, noise=True)
    options = {"algorithm": parallel(16), "budget": 5000, "precision": "float32"}
    np.testing.assert_allclose(
        jecga.run_batch(problem, range(3), **options).best_solution, 1, atol=0.2
    )


def test_many_variables_in_rotated_blocks_among_free_ones(quick_compile):
    random = np.random.default_rng(0)
    rotations = np.linalg.qr(random.normal(size=(12, 5, 5)))[0] * np.geomspace(1, 30, 5)

    def blocks(x):
        rotated = jnp.einsum("gi,gij->gj", x[:60].reshape(12, 5) - 1, rotations)
        return jnp.sum(rotated**2) + jnp.sum((x[60:] + 2) ** 2)

    problem = jecga.Problem(blocks, -5, 5, dim=110, optimum=0)
    result = jecga.run_batch(problem, [0], algorithm=parallel(100), budget=100_000, target=1e-8)
    assert result.status[0] == "target"
    groups = np.arange(60).reshape(12, 5).tolist() + [[free] for free in range(60, 110)]
    assert result.linkage[0] == groups


def test_ask_and_tell_have_that_population(quick_compile):
    problem = bowl()
    strategy = jecga.AskTell(problem.lower, problem.upper, algorithm=parallel(24))

    def step(state, key):
        points, state = strategy.ask(key, state)
        assert points.shape == (24, 3)
        points = points[::-1]
        return strategy.tell(key, points, jnp.sum((points - 0.3) ** 2, axis=1), state)[0], None

    keys = jax.random.split(jax.random.key(0), 60)
    assert strategy.population_size == 24
    assert jax.lax.scan(step, strategy.init(keys[0]), keys)[0].best_fitness < 1e-6
