"""Python objectives, repair, starting points and data."""

from concurrent.futures import ThreadPoolExecutor

import ioh
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, small

import jecga
from jecga import Problem

BOTH = small("sod", local_search="both")


class Recorder:
    def __init__(self, fails_at=None):
        self.points, self.fails_at = [], fails_at

    def __call__(self, x):
        self.points.append(x.copy())
        if len(self.points) == self.fails_at:
            raise ZeroDivisionError("the simulator broke")
        x -= 0.3  # changing its argument must do no harm
        return x @ x

    @property
    def values(self):
        return np.array([(x - 0.3) @ (x - 0.3) for x in self.points])


def recorded(fails_at=None, **keywords):
    recorder = Recorder(fails_at)
    return recorder, Problem.from_python(recorder, 0, 1, dim=3, optimum=0, **keywords)


@pytest.mark.parametrize("algorithm", [BOTH, "auto"], ids=["sod", "auto"])
def test_the_result_accounts_for_every_call(algorithm):
    recorder, problem = recorded()
    result = jecga.run_batch(problem, [0], algorithm=algorithm, budget=1234)
    assert len(recorder.points) == result.evaluations[0] == 1234
    assert np.min(recorder.points) >= 0
    assert np.max(recorder.points) <= 1
    best = np.minimum.accumulate(recorder.values)
    assert result.best_fitness[0] == best[-1]
    np.testing.assert_array_equal(
        result.best_solution[0], recorder.points[recorder.values.argmin()]
    )
    np.testing.assert_array_equal(
        result.history.best_fitness[0], best[result.history.evaluations - 1]
    )
    first = [
        np.argmax(best <= level) + 1 if best[-1] <= level else np.inf
        for level in result.hits.errors
    ]
    assert result.hits.evaluations[0].tolist() == first


def test_one_at_a_time_batched_and_on_an_executor_agree():
    def run(problem):
        return jecga.run_batch(problem, range(3), algorithm=BOTH, budget=900, target=1e-4)

    recorder, problem = recorded()
    plain = run(problem)
    assert len(recorder.points) == plain.evaluations.sum() < 2700
    with ThreadPoolExecutor(3) as executor:
        pooled_recorder, pooled = recorded(executor=executor)
        np.testing.assert_array_equal(run(pooled).best_solution, plain.best_solution)
    rows = Recorder()
    batched = Problem.from_python(
        lambda x: list(map(rows, x)), 0, 1, dim=3, optimum=0, batched=True
    )
    np.testing.assert_array_equal(run(batched).best_solution, plain.best_solution)
    assert len(rows.points) == len(pooled_recorder.points) == len(recorder.points)


@pytest.mark.parametrize("workers", [None, 1])
@pytest.mark.parametrize("fails_at", [1, 150])
def test_an_exception_arrives_with_the_best_so_far(fails_at, workers):
    recorder, problem = recorded(fails_at, executor=workers and ThreadPoolExecutor(workers))
    with pytest.raises(ZeroDivisionError, match="the simulator broke") as caught:
        jecga.run_batch(problem, [0, 1], algorithm=BOTH, batch_size=1)
    partial = caught.value.partial_result
    assert partial.status.tolist() == ["stopped", "not_started"]
    assert partial.evaluations.tolist() == [len(recorder.points), 0]
    answered = np.delete(recorder.values, fails_at - 1)
    np.testing.assert_equal(partial.best_fitness[0], answered.min() if answered.size else np.nan)


@pytest.mark.parametrize("returned", [None, "3", [1, 2], 1j])
def test_a_python_objective_must_return_a_number(returned):
    with pytest.raises(jecga.InputError, match="must return one real number"):
        jecga.run_batch(Problem.from_python(lambda x: returned, 0, 1, dim=3), [0], algorithm=BOTH)


def test_gradients_are_refused_for_python_objectives():
    with pytest.raises(jecga.InputError, match="needs gradients"):
        jecga.run_batch(recorded()[1], [0], algorithm=small("sod", local_search="lbfgs"))


def test_iohexperimenter_counts_what_we_count():
    function = ioh.get_problem("Rastrigin", instance=2, dimension=3)
    problem = Problem.from_python(function, function.bounds.lb, function.bounds.ub)
    result = jecga.run_batch(problem, range(2), budget=2000)
    assert function.state.evaluations == result.evaluations.sum() == 4000
    assert function.state.current_best.y == result.best_fitness.min()


def test_a_python_repair_replaces_the_point():
    def onto_the_simplex(x, key):
        assert jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        return (x + 1e-9) / np.sum(x + 1e-9)

    recorder, problem = recorded(repair=onto_the_simplex)
    result = jecga.run_batch(problem, [0], algorithm=BOTH, budget=600)
    np.testing.assert_allclose(np.sum(recorder.points, axis=1), 1)
    np.testing.assert_allclose(result.best_solution[0], 1 / 3, atol=0.02)


@pytest.mark.parametrize("algorithm", [BOTH, "auto"], ids=["sod", "auto"])
def test_starting_points_are_evaluated_first(algorithm):
    recorder, problem = recorded()
    known = [[0.9, 0, 1], [0.3, 0.3, 0.3]]
    result = jecga.run_batch(problem, [0], algorithm=algorithm, budget=200, initial=known)
    np.testing.assert_array_equal(recorder.points[:2], known)
    assert result.best_fitness[0] == 0


def test_new_data_gives_new_answers_without_compiling_again(quick_compile):
    traces = []

    def distance(x, centre):
        traces.append(x)
        return jnp.sum((x - centre) ** 2)

    problem = Problem(distance, 0, 1, dim=2, args=(np.full(2, 0.2),))
    moved = problem.with_args(np.full(2, 0.7))
    algorithm = small("sod", local_search=None)
    first = jecga.run_batch(problem, [0], algorithm=algorithm)
    traces.clear()
    second = jecga.run_batch(moved, [0], algorithm=algorithm)
    assert len(traces) == 1  # to see that it is the same; a new program would trace it again
    np.testing.assert_allclose(
        [first.best_solution[0], second.best_solution[0]], [[0.2] * 2, [0.7] * 2], atol=1e-3
    )


def test_evaluate_works_inside_jit():
    points = np.random.default_rng(0).random((4, 3))
    np.testing.assert_allclose(jax.jit(bowl().evaluate)(points), bowl().evaluate(points), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("make", [Problem, Problem.from_python])
def test_a_repair_that_fails_never_gives_the_best_point(make, quick_compile):
    def repair(x):
        kept = x * (x >= 0.5)
        return kept / kept.sum()

    problem = make(lambda x: x.sum(), 0, 1, dim=2, repair=repair)
    result = jecga.run_batch(problem, [0], algorithm=small("fwh", local_search=None), budget=300)
    assert result.best_solution.sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", [float, lambda x: np.full(1, x)])
def test_a_new_problem_sees_data_that_has_changed(kind):
    data = {}

    def objective(x):
        return jnp.sum(x * data["weight"])

    for weight in (2.0, 3.0):
        data["weight"] = kind(weight)
        assert Problem(objective, 0, 1, dim=1).evaluate([[1]]).tolist() == [weight]
