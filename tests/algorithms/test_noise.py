"""Under noise, `auto` chooses its answer by repeats and reports their mean."""

import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs, small

import jecga
from jecga._algorithms.noisy.candidates import Candidates
from jecga._algorithms.noisy.race import Race
from jecga.parts import Evaluated


def true_value(x):
    return jnp.sum((x - 1) ** 2, axis=-1)


def noisy(x, key, floor):
    return -true_value(x) + floor * jax.random.normal(key)


def bowl(floor):
    return jecga.Problem(noisy, -5, 5, dim=4, noise=True, maximize=True, optimum=0, args=(floor,))


def logged(calls, **keywords):
    random = np.random.default_rng(0)

    def objective(x):
        calls.append((x.copy(), value := np.sum((x - 1) ** 2) + random.normal()))
        return value

    return jecga.Problem.from_python(objective, -5, 5, dim=2, noise=True, **keywords)


def assert_is_the_mean_of_the_last_calls(result, calls):
    last = [value for x, value in calls if np.array_equal(x, result.best_solution[0])]
    means = [np.mean(last[-count:]) for count in range(2, len(last) + 1)]
    count = 2 + np.argmin(abs(np.array(means) - result.best_fitness[0]))
    assert result.best_fitness[0] == pytest.approx(np.mean(last[-count:]), abs=1e-12)
    assert result.standard_error[0] == pytest.approx(np.std(last[-count:], ddof=1) / count**0.5)


@pytest.mark.parametrize("repeats", [2, 11, 12, 50, 97, 700])
def test_a_race_spends_its_repeats_and_estimates_from_the_last_round(repeats, x64):
    race, seen = Race.begin(jnp.arange(16.0)[:, None], jnp.int32(repeats)), []
    winner, tell = int(race.rivals) - 1, jax.jit(Race.tell)
    while race.left:
        points, count = race.ask(7)
        counted = np.arange(7) < count
        values = 1e6 - 10 * points[:, 0] + np.random.default_rng(len(seen)).random(7)
        seen += [(int(race.rivals), value) for value in np.asarray(values)[counted]]
        race = tell(race, Evaluated(points, jnp.where(counted, values, np.inf), counted))
    last = [value for rivals, value in seen if rivals == 1]
    count, mean, squares = race.moments[:, 0]
    assert len(seen) == repeats
    assert (race.points[0, 0], count) == (winner, len(last))
    assert len(last) >= max(repeats // 3, 2)
    np.testing.assert_allclose(mean, np.mean(last), rtol=1e-13)
    np.testing.assert_allclose(squares, len(last) * np.var(last), rtol=1e-6)


def test_the_first_averages_are_plain_means_without_failures(x64):
    points, fitness = jnp.arange(7.0)[:, None], jnp.array([5, 4, np.inf, 3, 2, 1, 0])
    told = Candidates.of(jnp.array([99.0]), np.inf).after(Evaluated(points, fitness, fitness < 9))
    assert told.singles[:3, 0].tolist() == [6, 5, 4]
    np.testing.assert_allclose(told.averages[:, 0], [19 / 6, 4.5] + [19 / 6] * 6)


def test_the_value_is_honest_and_the_point_better_than_any_sample(tmp_path, quick_compile):
    result = jecga.run_batch(bowl(1.0), range(40), budget=3000)
    true = np.asarray(true_value(result.best_solution))
    off = (result.best_fitness + true) / result.standard_error
    assert abs(off.mean()) < 0.5 < off.std() < 1.5
    assert np.median(true) < 0.1
    assert (result.history.best_fitness[:, -1] > 2).all()  # the luckiest samples
    assert (result.evaluations == 3000).all()
    assert "standard error of about 0.1" in result.summary()
    result.save(tmp_path / "noisy.npz")
    stored = jecga.load(tmp_path / "noisy.npz")
    np.testing.assert_array_equal(stored.standard_error, result.standard_error)

    lucky = jecga.run_batch(bowl(1.0), range(40), budget=3000, target=1e-3)
    assert ((lucky.status == "target") == (lucky.error <= 1e-3)).all()
    assert np.median(true_value(lucky.best_solution)) < 0.25
    quiet = jecga.run_batch(bowl(1e-6), range(40), budget=3000, target=1e-2)
    assert (quiet.status == "target").all() and quiet.evaluations.max() < 3000


def test_repeats_of_a_known_point_are_paid_for(quick_compile):
    calls = []
    options = {"initial": [[1.0, 1.0]], "initial_values": [-50.0], "budget": 60}
    result = jecga.run_batch(logged(calls), [0], **options)
    assert len(calls) == result.evaluations[0] == 60
    assert result.best_fitness[0] > -4
    assert_is_the_mean_of_the_last_calls(result, calls)


def test_the_answer_is_feasible_and_a_larger_budget_chooses_it_anew(tmp_path, quick_compile):
    calls = []
    problem = logged(calls, inequalities=lambda x: 4 - x @ x)
    for budget in 500, 900:
        result = jecga.run_batch(problem, [0], budget=budget, checkpoint=tmp_path)
        assert result.evaluations[0] == budget
        assert result.best_solution[0] @ result.best_solution[0] >= 4
        assert np.array_equal(calls[-1][0], result.best_solution[0])
        assert_is_the_mean_of_the_last_calls(result, calls)


def test_a_pool_makes_no_call_beyond_the_budget(tmp_path, quick_compile):
    def objective(x):
        return np.sum(x**2) + np.random.default_rng().normal()

    problem = jecga.Problem.from_python(objective, -5, 5, dim=2, noise=True, workers=2)
    result = jecga.run_batch(problem, [0], budget=300, log=tmp_path / "calls.csv")
    assert len((tmp_path / "calls.csv").read_text().splitlines()) == 1 + 300
    assert result.standard_error[0] > 0


def test_a_papers_run_ends_with_repeats_and_keeps_its_samples(quick_compile):
    calls = []
    result = jecga.run_batch(logged(calls), [0], algorithm="discrete", budget=520)
    assert (len(calls), result.evaluations[0], result.status[0]) == (520, 520, "budget")
    samples, repeats = calls[:-32], [value for _, value in calls[-32:]]
    point, luckiest = min(samples, key=lambda call: call[1])
    assert all(np.array_equal(x, point) for x, _ in calls[-32:])
    assert result.history.best_fitness[0, -1] == luckiest
    assert result.best_fitness[0] == pytest.approx(np.mean(repeats))
    assert result.standard_error[0] == pytest.approx(np.std(repeats, ddof=1) / 32**0.5)


def test_the_papers_estimates_are_honest_in_jax_too(tmp_path, quick_compile):
    options = {"algorithm": small("sod"), "budget": 3000, "checkpoint": tmp_path}
    result = jecga.run_batch(bowl(1.0), range(40), **options)
    off = (result.best_fitness + true_value(result.best_solution)) / result.standard_error
    assert abs(off.mean()) < 0.5 < off.std() < 1.5
    assert (result.history.best_fitness[:, -1] > 1).all() and (result.evaluations == 3000).all()
    assert_same_runs(jecga.run_batch(bowl(1.0), range(40), **options), result)
    lucky = jecga.run_batch(bowl(1.0), range(40), algorithm=small("sod"), budget=3000, target=1e-3)
    assert ((lucky.status == "target") == (lucky.error <= 1e-3)).all()
    assert np.sum(lucky.status == "sample_target") > 30


@pytest.mark.parametrize("algorithm", ["auto", small("ev-sod")], ids=["auto", "ev-sod"])
def test_a_jax_run_that_runs_out_of_time_reports_repeats(algorithm, quick_compile):
    jecga.run_batch(bowl(1.0), [0], algorithm=algorithm, budget=3000)
    result = jecga.run_batch(bowl(1.0), [0, 1], algorithm=algorithm, budget=2e9, max_time=3)
    assert result.status.tolist() == ["max_time"] * 2
    off = result.best_fitness + true_value(result.best_solution)
    assert np.all(abs(off) < 4 * result.standard_error)


def test_a_python_run_spares_time_for_repeats_and_resumes_after_them(
    tmp_path, monkeypatch, quick_compile
):
    """By its clock, each call takes a second."""
    calls, log = [], tmp_path / "log.csv"
    clock = types.SimpleNamespace(time=lambda: len(calls), perf_counter=time.perf_counter)
    for module in (
        "_batch.driver",
        *(f"_host.calls.{m}" for m in ("record", "evaluator", "attempts")),
    ):
        monkeypatch.setattr(f"jecga.{module}.time", clock)
    options = {"budget": 900, "log": log, "checkpoint": tmp_path / "state"}
    problem = logged(calls)
    cut = jecga.run_batch(problem, [0], max_time=300, **options)
    assert (cut.status[0], cut.evaluations[0]) == ("max_time", len(calls))
    assert 270 < len(calls) <= 300
    assert_is_the_mean_of_the_last_calls(cut, calls)
    assert jecga.run_batch(problem, [0], **options).evaluations[0] == 900
    numbers = [int(line.split(",")[2]) for line in log.read_text().splitlines()[1:]]
    assert numbers == list(range(1, 901))
