"""The engine computes the rows that count and few others, and gives each run its own answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_runs, bowl, small

import jecga
from jecga._run import tiles

pytestmark = pytest.mark.usefixtures("quick_compile")
CALLS = []


def _count(value):
    CALLS.append(value.size)
    return np.zeros(value.shape, np.float32)


def _counted_rastrigin(x):
    value = jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10) + x[0] * x[1] / 10
    kind = jax.ShapeDtypeStruct((), np.float32)
    return value + jax.pure_callback(_count, kind, value, vmap_method="expand_dims")


COUNTED = jecga.Problem(_counted_rastrigin, -5.12, 5.12, dim=10, optimum=0)


def counted(algorithm, width, runs, **options):
    """The result, its rows for each evaluation, and its calls."""
    CALLS.clear()
    result = jecga.run_batch(COUNTED, range(runs), algorithm=algorithm, batch_size=width, **options)
    return result, sum(CALLS) / result.evaluations.sum(), len(CALLS)


@pytest.mark.parametrize("width", [1, 32, 256])
@pytest.mark.parametrize(("name", "target"), [("auto", 50), ("sod", 65)])
def test_rows_computed_for_each_evaluation(name, target, width):
    budget = 12_000 if name == "auto" and width < 256 else 2_500
    _, rows, calls = counted(name, width, max(width, 2), budget=budget)
    assert 1 <= rows <= 1.25
    if (name, width) == ("auto", 32):
        assert calls <= 1.5 * counted(name, 1, 3, budget=budget)[2] / 3
    result, rows, _ = counted(name, width, max(width, 8), budget=budget, target=target)
    assert result.evaluations.max() > 2 * result.evaluations.min()
    assert 1 <= rows <= 1.5


@pytest.mark.parametrize("settings", [{"population_size": 9}, {"crossover_probability": 0.4}])
def test_a_population_far_below_its_capacity_is_not_padded(settings):
    algorithm = jecga.preset("fwh", local_search=None, tolerance=None, linkage=False, **settings)
    assert 1 <= counted(algorithm, 1, 1, budget=1000)[1] <= 1.25


def test_a_few_lanes_that_polish_take_few_calls_for_a_step_of_each():
    sizes, spare, calls = tiles.sizes_for((1,), 32), np.float32(0), []
    for lanes in range(32, 0, -1):
        rows = (np.arange(32) < lanes).astype(np.int32)
        plan = PLAN(rows, rows, spare, sizes, tiles.MULTIPHASE_ALLOWANCE)
        spare = plan.spare
        calls.append(plan.calls.sum() * lanes / (rows @ plan.served))
    assert np.mean(calls) < 2
    assert max(calls) < 3.3


def test_empty_lanes_are_not_evaluated():
    assert counted("auto", 32, 33, budget=600)[1] <= 1.25


def test_a_finished_lane_goes_to_a_waiting_seed(monkeypatch):
    monkeypatch.setattr("jecga._batch.programs.placement.cores", lambda: 1)
    overlaps = []

    def watch(progress):
        going = (progress.evaluations > 0) & ~progress.finished
        assert going.sum() <= 32
        overlaps.append(going[:32].any() and going[32:].any())

    result, *_ = counted("auto", 32, 70, budget=2500, target=12, callback=watch)
    assert any(overlaps)
    assert set(result.status) <= {"target", "budget"}
    # Neither the pauses for the callback nor the time they took have changed anything.
    assert_same_runs(result, counted("auto", 32, 70, budget=2500, target=12)[0])


def _noisy(x, key):
    return jnp.sum((x - 0.3) ** 2) + 1e-3 * jax.random.uniform(key)


def _jittered(x, key):
    return x + 1e-3 * jax.random.uniform(key, x.shape)


@pytest.mark.parametrize(
    "algorithm",
    ["auto", small("fwh", local_search="both"), small("fwh", local_search="lbfgs")],
    ids=["auto", "simplexes", "gradients"],
)
def test_noise_and_repair_get_the_same_keys_in_any_tile(algorithm):
    problem = jecga.Problem(_noisy, 0, 1, dim=3, noise=True, repair=_jittered, optimum=0)
    alone, wide = (
        jecga.run_batch(
            problem, range(11), algorithm=algorithm, budget=700, target=4e-4, batch_size=width
        )
        for width in (1, 4)
    )
    assert len(set(alone.evaluations)) > 2
    np.testing.assert_array_equal(wide.evaluations, alone.evaluations)
    np.testing.assert_allclose(wide.best_solution, alone.best_solution, atol=1e-7)
    np.testing.assert_allclose(wide.best_fitness, alone.best_fitness, atol=1e-9)


def test_the_objective_is_traced_once_for_all_tiles():
    traces = []

    def objective(x):
        traces.append(x)
        return x @ x

    problem = jecga.Problem(objective, 0, 1, dim=3)
    traces.clear()
    jecga.run_batch(problem, range(4), budget=50, batch_size=4)
    assert len(traces) == 2  # the first is to see whether a global has changed


def test_a_wide_auto_with_integers_starting_points_and_float32():
    problem = bowl([0, -1000, 0], [10, 1000, 1], integer=[True, True, False])
    result = jecga.run_batch(
        problem, range(6), budget=2000, initial=[9, 0, 0], precision="float32", batch_size=6
    )
    assert (result.best_solution[:, 0] == 3).all()
    np.testing.assert_allclose(problem.evaluate(result.best_solution), result.best_fitness, 0, 1e-6)
    assert result.history.best_fitness[:, 0] == pytest.approx(0.36 + 0.04 + 0.09)


PLAN = jax.jit(tiles.plan, static_argnums=(3, 4))


def test_a_plan_by_hand():
    rows, urgency = np.int32([60, 10, 0, 20]), np.int32([0, 3, 2, 1])
    thrifty = PLAN(rows, urgency, np.float32(0), (10, 40, 160), 0.06)
    assert thrifty.served.tolist() == [False, True, True, True]  # 90 rows are more than two tiles
    assert thrifty.calls.tolist() == [0, 1, 0]
    rich = PLAN(rows, urgency, np.float32(70), (10, 40, 160), 0.06)
    assert rich.served.all()
    assert rich.calls.tolist() == [0, 0, 1]
    assert rich.spare == pytest.approx(70 + 1.06 * 90 - 160, abs=1e-4)


@given(st.lists(st.integers(0, 60), min_size=8, max_size=8), st.floats(-500, 500))
def test_a_plan_serves_the_most_urgent_and_has_room_for_all_it_serves(rows, spare):
    sizes, rows = tiles.sizes_for((10, 60), 8), np.int32(rows)
    plan = PLAN(rows, np.arange(8, dtype=np.int32), np.float32(spare), sizes, 0.06)
    served = np.asarray(plan.served)
    assert served[-1]
    assert (np.diff(served.astype(int)) >= 0).all()
    assert (rows @ served > 0) == (rows.sum() > 0)
    assert rows @ served <= np.dot(plan.calls, sizes)
