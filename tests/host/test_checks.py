"""Repeats of the best point catch noise, stale values, other modes and outages, and no more."""

import os
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen
from support import assert_same_runs, small

import jecga
from jecga import InputError

pytestmark = pytest.mark.usefixtures("quick_compile")
SQUARE = [(-2, 2)] * 2
PARALLEL = jecga.preset("auto", parallel=4)
ALGORITHMS = pytest.mark.parametrize(
    "algorithm", ["auto", PARALLEL, small("sod")], ids=["auto", "parallel", "sod"]
)


class Counted:
    """`function` also gets the number of the call."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x, len(self.points))

    def run(self, seeds=(0,), problem=None, **options):
        problem = jecga.Problem.from_python(self, -2, 2, dim=2, **problem or {})
        return jecga.run_batch(problem, seeds, **{"budget": 300} | options)


@ALGORITHMS
def test_noise_that_was_not_declared_is_refused_at_once(algorithm):
    random = np.random.default_rng(0)
    counted = Counted(lambda x, _: x @ x + 0.01 * random.normal())
    with pytest.raises(InputError, match="noise=True") as caught:
        counted.run(algorithm=algorithm)
    assert len(counted.points) <= 61 and not hasattr(caught.value, "partial_result")


def test_noise_beside_integers_is_refused_but_a_jump_at_the_start_is_not():
    random, options = np.random.default_rng(0), {"problem": {"integer": [True, False]}}
    with pytest.raises(InputError, match="noise=True"):
        Counted(lambda x, _: x @ x + random.normal()).run(initial=[1, 1], **options)
    with pytest.raises(InputError, match="noise=True"):
        jecga.minimize(lambda x: x @ x + random.normal(), SQUARE, integrality=True, budget=300)
    jumping = Counted(lambda x, _: 100.0 * (x[1] != 1) + x[0] ** 2)
    assert jumping.run(initial=[1, 1], **options).best_fitness[0] <= 1


@pytest.mark.parametrize("later", [lambda value: value + 1, lambda _: 1e10, lambda _: np.nan])
def test_a_function_that_changes_on_the_way_is_no_success(later):
    changing = Counted(lambda x, number: x @ x if number < 100 else later(x @ x))
    found = jecga.minimize(changing, SQUARE, budget=300)
    assert (found.success, found.result.status[0]) == (False, "unrepeatable")
    now = later(found.x @ found.x)
    assert found.fun == (found.x @ found.x if np.isnan(now) else now)


def test_an_unrepeatable_run_is_counted_as_no_success():
    changing = Counted(lambda x, number: x @ x + 1e-3 * (number > 299))
    result = changing.run(problem={"optimum": 0, "accuracy": 0.1})
    assert "0 of 1 reached" in result.summary() and result.error[0] == np.inf


def test_minimize_takes_noise():
    random = np.random.default_rng(0)
    found = jecga.minimize(lambda x: x @ x + random.normal(), SQUARE, noise=True, budget=3000)
    assert (found.success, found.nfev) == (True, 3000)
    assert abs(found.fun - found.x @ found.x) < 4 * found.standard_error < 0.6
    assert found.population_energies[0] == found.fun


@pytest.mark.parametrize("as_result", [lambda value: value, float])
def test_a_fixed_key_that_draws_other_numbers_in_64_bits_is_refused(as_result):
    def miss(x, dtype=float):
        return as_result(jnp.sum((x - jax.random.uniform(jax.random.key(3), (2,), dtype)) ** 2))

    with pytest.raises(InputError, match="64-bit mode"):
        jecga.minimize(miss, SQUARE, budget=300)
    found = jecga.minimize(miss, SQUARE, (np.float32,), budget=300)
    assert found.success and found.fun == pytest.approx(float(miss(found.x, np.float32)), abs=1e-9)
    with jax.enable_x64(True):
        found = jecga.minimize(miss, SQUARE, budget=300)
        assert found.success and found.fun == float(miss(found.x))


def _needing_64_bits(x):
    assert jnp.asarray(x).dtype == np.float64
    return x @ x


_JITTER = np.random.default_rng(0)


@pytest.mark.parametrize("x0", [None, [0.1, 0.1]])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum((jnp.asarray(x) - 0.1) ** 2),
        lambda x: 1e8 + jnp.sum(jnp.sin(40 * jnp.asarray(x))),
        lambda x: 1e-20 * float(jnp.sum(jnp.cosh(9 * jnp.asarray(x)))),
        lambda x: jnp.sum(10 + (x - 0.1) ** 2 - 10 * jnp.cos(2 * jnp.pi * (x - 0.1))),
        lambda x: (1 + (x - 0.1) @ (x - 0.1)) * (1 + 1e-7 * _JITTER.normal()),
        lambda x: np.floor(10 * x) @ np.floor(10 * x),
        lambda x: np.inf if x[0] < 0.1 else x @ x,
        _needing_64_bits,
    ],
)
def test_rounding_and_jumps_are_not_taken_for_noise(fun, x0):
    assert jecga.minimize(fun, SQUARE, x0=x0, budget=300).result.status[0] in (
        "budget",
        "converged",
    )


def test_state_that_a_worker_cannot_have_is_caught_by_a_call_here(monkeypatch):
    monkeypatch.setattr(np, "offset_of_this_process", 2.0, raising=False)

    def cost(x):
        return x @ x + getattr(sys.modules["numpy"], "offset_of_this_process", 0)

    with pytest.raises(InputError, match="workers are not sent"):
        jecga.minimize(cost, SQUARE, timeout=60, budget=300)


def test_a_constraint_that_hangs_is_killed():
    def stress(x):
        time.sleep(100 * (x[0] < -1.9))
        return x[0] + x[1]

    options = {"timeout": 2, "on_error": "skip", "x0": [-2, 0], "budget": 60}
    found = jecga.minimize(rosen, SQUARE, constraints=NonlinearConstraint(stress, -9, 1), **options)
    assert found.result.info["failures"]["TimeoutError"] >= 1
    assert found.x.sum() <= 1 and found.fun == rosen(found.x)


def test_a_point_that_is_moved_into_the_bounds_loses_its_value():
    points = np.array([[1, 1], [0, 0], [0.2, 0.3], [-1, 1], [0.4, 0.1]])
    counted = Counted(lambda x, _: rosen(x))
    known = {"init": points, "initial_values": [rosen(point) for point in points]}
    found = jecga.minimize(counted, [(-2, 0.5)] * 2, budget=300, **known)
    assert found.fun == rosen(found.x) == pytest.approx(0.25)
    called = {tuple(point) for point in counted.points}
    assert [tuple(p) in called for p in points.clip(-2, 0.5)] == [True, False, False, True, True]


@ALGORITHMS
@pytest.mark.parametrize("threads", [0, 4])
def test_an_outage_ends_the_batch_and_a_resume_goes_on_from_before_it(algorithm, threads, tmp_path):
    def licensed(x, number):
        if state.down and number > 400:
            raise ConnectionError("no licence")
        if x[0] < -1.5:
            raise ValueError("no mesh")
        return rosen(x)

    state = types.SimpleNamespace(down=True)
    with ThreadPoolExecutor(4) as pool:
        problem = {"on_error": "skip", "executor": pool if threads else None}
        options = {"problem": problem, "algorithm": algorithm, "batch_size": 1}
        with pytest.raises(ConnectionError, match="calls in a row failed"):
            Counted(licensed).run([0, 1, 2], checkpoint=tmp_path, **options)
        state.down = False
        resumed = Counted(licensed).run([0, 1, 2], checkpoint=tmp_path, **options)
        assert_same_runs(resumed, Counted(licensed).run([0, 1, 2], **options))
    assert set(resumed.info["failures"]) == {"ValueError"}


def test_an_outage_between_two_runs_ends_the_batch_too():
    counted = Counted(lambda x, number: x @ x if number <= 300 else 1 / 0)
    with pytest.raises(ZeroDivisionError, match="calls in a row failed"):
        counted.run([0, 1], {"on_error": "skip"})
    assert len(counted.points) < 400


@ALGORITHMS
@pytest.mark.parametrize("seed", range(3))
def test_a_large_region_of_failures_is_no_outage(algorithm, seed):
    counted = Counted(lambda x, _: rosen(x) if abs(x - 1).max() < 0.3 else 1 / 0)
    result = counted.run([seed], {"on_error": "skip"}, algorithm=algorithm, initial=[0.8, 0.9])
    assert (result.status[0], result.evaluations[0]) == ("budget", len(counted.points))


def test_a_settled_run_keeps_what_more_budget_finds(tmp_path):
    def rugged(x):
        return np.sum((40 * x - 3) ** 2 - 10 * np.cos(80 * np.pi * x))

    first = jecga.minimize(rugged, SQUARE, checkpoint=tmp_path, budget=5000)
    more, again = (jecga.minimize(rugged, SQUARE, checkpoint=tmp_path, budget=50_000) for _ in "12")
    assert first.result.evaluations[0] < 5000 < more.result.evaluations[0]
    assert more.fun == more.result.best_fitness[0] == again.fun <= first.fun
    assert again.nfev == 4


@ALGORITHMS
def test_more_budget_leaves_a_run_at_its_target_as_it_is(algorithm, tmp_path):
    options = {"problem": {"optimum": 0}, "target": 1e-2, "checkpoint": tmp_path}
    options["algorithm"] = algorithm
    first = Counted(lambda x, _: x @ x).run(**options)
    second = (counted := Counted(lambda x, _: x @ x)).run(budget=350, **options)
    assert (second.status[0], second.evaluations[0]) == ("target", first.evaluations[0])
    assert len(counted.points) == 4


@pytest.mark.parametrize("parallel", [8, 64])
def test_patience_allows_for_parallel(parallel):
    options = {"vectorized": True, "algorithm": jecga.preset("auto", parallel=parallel)}
    for budget in 1000, 8000:
        runs = [
            jecga.minimize(rosen, [(-5, 5)] * 2, budget=budget, seed=s, **options)
            for s in range(20)
        ]
        assert all(found.fun < 1e-3 for found in runs if found.success)
    assert sum(found.success for found in runs) > 15


def test_a_map_is_given_whole_generations():
    sizes = []

    def mapper(function, points):
        sizes.append(len(points))
        return map(function, points)

    found = jecga.minimize(rosen, SQUARE, maxiter=50, workers=mapper)
    assert np.median(sizes) == 30 and sum(sizes) + 1 == found.nfev


def test_run_batch_names_what_takes_the_place_of_scipys_keywords():
    for keyword, said in ("maxiter", "give budget="), ("x0", "initial="), ("bugdet", "'budget'"):
        with pytest.raises(InputError, match=said):
            Counted(rosen).run(**{keyword: 1})


def test_an_answer_from_an_index_out_of_range_is_no_success():
    prices = np.array([5.0, 4, 3])

    def cost(x):
        index = jnp.floor(3 - 30 * (x[0] - 0.5) ** 2).clip(0).astype(int)
        return jnp.asarray(prices)[index] + (x[0] - 0.5) ** 2 + x[1] ** 2 + (index - 3.0) ** 2

    options = {"algorithm": small("sod"), "budget": 300}
    problem = jecga.Problem(cost, -2, 2, dim=2, optimum=3, accuracy=1)
    result = jecga.run_batch(problem, [0], initial=[0.5, 0], **options)
    assert result.status[0] == "bad_index" and "0 of 1 reached" in result.summary()
    found = jecga.minimize(cost, SQUARE, x0=[0.5, 0], compile=True, **options)
    assert not found.success and "index 3" in found.message


@pytest.mark.parametrize(("dim", "budget"), [(2, 30), (10, 800), (3, 50_000), (120, 2000)])
def test_noise_is_noticed_early_whichever_search_opens(dim, budget):
    random = np.random.default_rng(0)
    counted = Counted(lambda x, _: x @ x + dim * random.normal())
    with pytest.raises(InputError, match="noise=True"):
        jecga.run_batch(jecga.Problem.from_python(counted, -2, 2, dim=dim), [0], budget=budget)
    assert len(counted.points) < budget / 2


@pytest.mark.parametrize(("offset", "scale", "x0"), [(1e6, 1, None), (0, 1e-9, [1, 1])])
def test_noise_that_is_small_beside_the_value_or_beside_one_is_no_success(offset, scale, x0):
    random = np.random.default_rng(0)
    found = jecga.minimize(
        lambda x: offset + scale * (x @ x + random.normal()), SQUARE, x0=x0, budget=300
    )
    assert (found.success, found.result.status[0]) == (False, "unrepeatable")


@pytest.mark.parametrize(
    "options",
    [{"constraints": NonlinearConstraint(np.sum, -9, 0)}, {"integrality": True}],
    ids=["errors at infeasible points are excused", "the points run out"],
)
def test_nothing_hides_an_outage(options):
    counted = Counted(lambda x, number: rosen(x) if number <= 8 else 1 / 0)
    with pytest.raises(ZeroDivisionError, match="calls in a row failed"):
        jecga.minimize(counted, SQUARE, on_error="skip", budget=300, **options)


def test_a_resume_does_not_repeat_a_few_failures_that_were_skipped(tmp_path):
    def simulate(x, number):
        if number == 43:
            raise KeyboardInterrupt
        return 1 / 0 if number > 40 else rosen(x)

    options = {"problem": {"on_error": "skip"}, "checkpoint": tmp_path, "log": tmp_path / "log.csv"}
    with pytest.raises(KeyboardInterrupt):
        Counted(simulate).run(**options)
    result = Counted(lambda x, _: rosen(x)).run(**options)
    assert result.info["failures"] == {"ZeroDivisionError": 2}
    assert len((tmp_path / "log.csv").read_text().splitlines()) == 1 + 300


def test_patience_allows_for_a_large_population():
    options = {"algorithm": jecga.preset("sod", population_size=200), "budget": 3000}
    runs = [jecga.minimize(rosen, [(-5, 5)] * 2, seed=seed, **options) for seed in range(10)]
    assert min(found.nfev for found in runs) > 10 * 200
    assert all(found.fun < 1e-3 for found in runs if found.success)


@pytest.mark.parametrize("noise", [False, True])
def test_a_random_constraint_is_refused_before_the_search(noise):
    random, counted = np.random.default_rng(0), Counted(lambda x, _: x.sum())
    limit = NonlinearConstraint(lambda x: x @ x + 0.1 * random.normal(), -9, 1)
    with pytest.raises(InputError, match="only by luck"):
        jecga.minimize(counted, SQUARE, constraints=limit, noise=noise)
    assert not counted.points


def test_a_fixed_key_is_noticed_in_a_constraint_and_in_a_run_of_one_step():
    def drawn(x):
        return jnp.sum(x - 9 * jax.random.uniform(jax.random.key(3)))

    with pytest.raises(InputError, match="a dtype"):
        jecga.minimize(rosen, SQUARE, constraints=NonlinearConstraint(drawn, -99, 99), budget=300)
    with pytest.raises(InputError, match="64-bit mode"):
        jecga.minimize(drawn, [(0, 1)] * 2, integrality=True)


def test_stale_values_are_refused_even_if_they_leave_no_point_to_try():
    points = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    known = {"initial": points, "initial_values": np.sum(points**2, axis=1)}
    with pytest.raises(InputError, match="another function's"):
        Counted(lambda x, _: (x - 2) @ (x - 2)).run(problem={"integer": True}, **known)


def test_workers_failed_calls_count_and_their_folder_stays_theirs(tmp_path, monkeypatch):
    def simulate(x):
        os.chdir(tmp_path / "scratch")
        with open("calls", "a") as file:
            file.write(".")
        return 1 / 0 if x[1] < -1 else rosen(x)

    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path)
    limit = NonlinearConstraint(np.sum, -9, 1, keep_feasible=True)
    options = {"timeout": 60, "on_error": "skip", "x0": [0, -2], "budget": 60}
    found = jecga.minimize(simulate, SQUARE, constraints=limit, **options)
    assert found.result.info["failures"] and os.path.samefile(".", tmp_path)
    assert found.nfev == os.path.getsize(tmp_path / "scratch" / "calls")


def test_checks_keep_to_the_whole_steps_of_a_batched_function():
    def noisy_later(points):
        sizes.append(len(points))
        return np.sum(points**2, axis=1) + (len(sizes) > quiet) * random.normal(size=len(points))

    problem = jecga.Problem.from_python(noisy_later, -2, 2, dim=2, batched=True)
    random, sizes, quiet = np.random.default_rng(0), [], 0
    with pytest.raises(InputError, match="noise=True"):
        jecga.run_batch(problem, [0], algorithm=PARALLEL, budget=400)
    assert sizes == [4] * 3
    sizes, quiet = [], 10
    assert jecga.run_batch(problem, [0], algorithm=PARALLEL, budget=400).status[0] == "unrepeatable"
    assert sizes == [4] * 100
