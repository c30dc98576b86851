"""Runs of a Python objective advance together, and every call is accounted for."""

import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from support import assert_same_runs, small

import jecga
from jecga import Problem

# No `quick_compile`: its unoptimized code can round differently in a group and alone.


def distance(points):
    return np.sum((points - 0.3) ** 2, axis=-1)


class Logged:
    def __init__(self, fails_at=None, error=ZeroDivisionError, seconds=0):
        self.calls, self.fails_at, self.error, self.seconds = [], fails_at, error, seconds
        self.lock = threading.Lock()

    def __call__(self, points):
        with self.lock:
            self.calls.append(np.atleast_2d(points).copy())
            number = len(self.calls)
        if number == self.fails_at:
            raise self.error
        time.sleep(self.seconds)
        return distance(points)

    @property
    def points(self):
        return np.concatenate(self.calls)


def run(objective, seeds, *, dim=3, batched=False, executor=None, repair=None, **options):
    problem = Problem.from_python(
        objective, 0, 1, dim=dim, optimum=0, batched=batched, executor=executor, repair=repair
    )
    return jecga.run_batch(problem, seeds, **{"budget": 400} | options)


@pytest.mark.parametrize(
    "algorithm", ["auto", pytest.param(small("sod"), marks=pytest.mark.slow)], ids=["auto", "sod"]
)
def test_one_call_gets_the_points_of_many_runs(algorithm):
    options = {"algorithm": algorithm, "target": 1e-4}
    alone, together = Logged(), Logged()
    expected = run(alone, range(40), batched=True, batch_size=1, **options)
    assert_same_runs(run(together, range(40), batched=True, **options), expected)
    assert len(together.points) == len(alone.points) == expected.evaluations.sum()
    assert 10 * len(together.calls) < len(alone.calls)
    assert min(map(len, together.calls)) > 0
    assert_same_runs(run(distance, range(40), batched=True, batch_size=3, **options), expected)


def test_batch_size_one_gives_the_order_of_a_plain_callable():
    plain, first, batched, pooled = (Logged() for _ in range(4))
    run(plain, [5, 6], batch_size=2)
    run(first, [5])
    np.testing.assert_array_equal(plain.points[:400], first.points)
    run(batched, [5, 6], batched=True, batch_size=1)
    np.testing.assert_array_equal(batched.points, plain.points)
    with ThreadPoolExecutor(1) as executor:
        run(pooled, [5, 6], executor=executor, batch_size=1)
    np.testing.assert_array_equal(pooled.points, plain.points)


def test_a_slow_point_holds_up_only_its_own_run():
    log, release, first = Logged(), threading.Event(), threading.Lock()

    def objective(x):
        if first.acquire(blocking=False):
            assert release.wait(60), "the other runs waited for this point"
        return log(x)

    def watch(progress):
        if progress.finished[1:].all():
            release.set()

    with ThreadPoolExecutor(2) as executor:
        result = run(objective, range(3), executor=executor, callback=watch)
    assert len(log.points) == 1200
    assert_same_runs(result, run(distance, range(3)))


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("fails_at", [1, 30])
@pytest.mark.parametrize("batched", [True, False])
def test_an_exception_among_many_runs_loses_no_call(batched, fails_at, error):
    log = Logged(fails_at, error, seconds=0.001)
    with ThreadPoolExecutor(3) as executor, pytest.raises(error) as caught:
        run(log, range(5), batched=batched, executor=None if batched else executor)
    partial = caught.value.partial_result
    assert partial.evaluations.sum() == len(log.points)
    assert (partial.status == np.where(partial.evaluations, "stopped", "not_started")).all()
    answered = np.isfinite(partial.best_fitness)
    np.testing.assert_array_equal(
        distance(partial.best_solution[answered]), partial.best_fitness[answered]
    )
    if fails_at > 1 and error is ZeroDivisionError:
        del log.calls[fails_at - 1]
        assert np.nanmin(partial.best_fitness) == distance(log.points).min()


def test_a_callback_that_stops_the_batch_loses_no_call_under_way():
    log = Logged(seconds=0.001)
    with ThreadPoolExecutor(3) as executor:
        result = run(log, range(8), executor=executor, callback=lambda p: p.evaluations.sum() > 100)
    assert 100 < result.evaluations.sum() == len(log.points) < 3200
    assert np.nanmin(result.best_fitness) == distance(log.points).min()


def test_runs_that_have_all_their_answers_are_finished_when_the_batch_stops():
    result = run(distance, range(40), batched=True, budget=7, callback=lambda p: p.finished.any())
    assert set(result.status[result.evaluations == 7]) == {"budget"}
    assert result.evaluations[32:].any()  # in a second group, which had not been told


def test_ctrl_c_in_a_callback_does_not_wait_for_calls_under_way():
    release, first, late = threading.Event(), threading.Lock(), []

    def objective(x):
        if first.acquire(blocking=False):
            late.append(not release.wait(30))
        return distance(x)

    def press(progress):
        if progress.evaluations.any():
            raise KeyboardInterrupt

    with ThreadPoolExecutor(2) as executor:
        with pytest.raises(KeyboardInterrupt):
            run(objective, range(2), executor=executor, callback=press)
        release.set()
    assert late == [False]


def test_points_that_a_broken_pool_never_began_are_not_evaluations():
    class Dying(Executor):
        def submit(self, *_):
            future = Future()
            future.set_exception(BrokenExecutor())
            return future

    with pytest.raises(BrokenExecutor) as caught:
        run(distance, range(5), executor=Dying())
    assert caught.value.partial_result.evaluations.sum() == 1


@pytest.mark.slow
def test_a_random_repair_among_many_runs():
    def repair(x, key):
        return np.maximum(x, 0.5 + np.asarray(jax.random.key_data(key))[0] % 100 / 1e4)

    log = Logged()
    result = run(log, range(3), batched=True, repair=repair, budget=150)
    assert log.points.min() >= 0.5
    assert_same_runs(result, run(distance, range(3), repair=repair, budget=150))


@pytest.mark.slow
def test_states_too_large_to_pack():
    log = Logged()
    result = run(log, range(3), dim=70, batched=True)
    assert len(log.points) == result.evaluations.sum() == 1200
    assert len(log.calls[0]) == 3 * 96  # six blocks of each run
    np.testing.assert_array_equal(distance(result.best_solution), result.best_fitness)
    assert (result.best_fitness < result.history.best_fitness[:, 10]).all()
