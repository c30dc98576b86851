import dataclasses
import json
import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, assert_same_runs, bowl, small

import jecga
from jecga._linkage import groups_of

SOD = small("sod")


@pytest.fixture(scope="module")
def result():
    return jecga.run_batch(bowl(accuracy=1e-6), [3, 1, 2], algorithm=SOD, budget=3000)


def test_new_seeds_data_and_numbers_compile_nothing(result, compiled):
    changed = SOD.replace(gamma=0.3, population_size=57, crossover_probability=0.9)
    problem = bowl(-3, 8, height=4)
    jecga.run_batch(problem, range(5, 12), algorithm=changed, budget=777, target=0)
    assert compiled == []
    jecga.run_batch(problem, [0], algorithm=changed.replace(population_size=24), budget=99)
    assert compiled.count("jit(advance)") == 1


def test_jax_settings_are_left_alone():
    before = dict(jax.config.values)
    seen = []
    jecga.run_batch(bowl(), [0], algorithm=SOD, callback=lambda _: seen.append(jnp.ones(1).dtype))
    assert dict(jax.config.values) == before
    assert set(seen) == {np.dtype(np.float32)}


def test_integer_values_and_an_unhashable_objective(quick_compile):
    @dataclasses.dataclass
    class Steps:
        def __call__(self, x):
            return jnp.sum(abs(x).astype(int))

    algorithm = small("simple")
    result = jecga.run_batch(
        jecga.Problem(Steps(), [-5, -5], [5, 5]), np.arange(2), algorithm=algorithm
    )
    assert result.best_fitness.tolist() == [0, 0]
    assert np.isnan(result.error).all()


def test_a_collapsed_population_has_converged():
    result = jecga.run_batch(bowl(2, 2), [0], algorithm=SOD)
    assert result.status.tolist() == ["converged"]
    assert result.evaluations[0] < 1000


def test_a_full_bin_table_shows_in_the_status(quick_compile):
    algorithm = small("ev-sod", max_bins=10, gamma=0.05)
    assert jecga.run_batch(bowl(), [0], algorithm=algorithm, budget=600).status[0] == "bin_overflow"


def test_a_callback_sees_progress_and_can_stop():
    seen = []

    def callback(progress):
        seen.append(progress.evaluations.sum())
        return progress.finished.any() or "not True, so no request to stop"

    result = jecga.run_batch(bowl(), range(500), algorithm=SOD, budget=3000, callback=callback)
    assert len(seen) > 10
    assert seen == sorted(seen)
    assert result.evaluations.sum() == seen[-1]
    assert result.status[-1] == "not_started"
    assert np.isfinite(result.best_fitness[result.status != "not_started"]).all()


def test_ctrl_c_leaves_what_has_finished(interruptible):
    def press(progress):
        if progress.finished.sum() == 3:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        jecga.run_batch(bowl(), range(500), algorithm=SOD, budget=3000, callback=press)
    partial = caught.value.partial_result
    done = ~np.isin(partial.status, ["stopped", "not_started"])
    again = jecga.run_batch(bowl(), partial.seeds[done], algorithm=SOD, budget=3000)
    assert done.sum() == 3
    np.testing.assert_array_equal(partial.best_solution[done], again.best_solution)


def test_the_progress_bar(capsys):
    jecga.run_batch(bowl(name="soup"), [0], algorithm=SOD, progress=True)
    assert "soup" in capsys.readouterr().err


def test_the_summary(result):
    lines = result.summary().split("\n")
    assert lines[0] == "sod on _bowl, D = 3: 3 runs of at most 3,000 evaluations"
    assert "successes    3 of 3 reached an error of 1e-06" in lines
    assert "cpu" in lines[-1]


def test_linkage_is_what_most_generations_agree_on():
    counts = np.diag([40] * 5)
    for (i, j), times in {(0, 3): 30, (0, 1): 4, (1, 2): 5, (2, 4): 2}.items():
        counts[i, j] = counts[j, i] = times
    assert groups_of(counts[None], 0) == [[0, 3], [1, 2], [4]]


def test_save_and_load(result, tmp_path):
    result.save(tmp_path / "no suffix")
    loaded = jecga.load(tmp_path / "no suffix")
    assert_same_runs(loaded, result)
    assert loaded.info == result.info
    assert loaded.summary() == result.summary()


def test_format_1_still_opens():
    stored = jecga.load(ROOT / "tests" / "stored" / "result-1.npz")
    assert stored.seeds.tolist() == [0, 1]
    sphere = jecga.problems.get("sphere", 2)
    np.testing.assert_allclose(sphere.evaluate(stored.best_solution), stored.best_fitness)
    np.testing.assert_array_equal(stored.history.best_fitness[:, -1], stored.error)
    assert stored.summary().startswith("sod on sphere")


def test_damaged_foreign_and_newer_files_are_named(result, tmp_path):
    path = tmp_path / "result.npz"
    result.save(path)
    for content in (path.read_bytes()[:500], b"", b"seed,value"):
        path.write_bytes(content)
        with pytest.raises(jecga.InputError, match=r"result\.npz is damaged"):
            jecga.load(path)
    np.savez(path, header=json.dumps({"format": "jecga.result", "version": 99}))
    with pytest.raises(jecga.InputError, match=r"version 99.*upgrade"):
        jecga.load(path)


def test_a_failed_save_keeps_the_old_file(result, tmp_path, monkeypatch):
    path = tmp_path / "result.npz"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_many_short_runs_are_the_runs_that_their_seeds_give_alone():
    problem = jecga.Problem(lambda x, centre: jnp.sum((x - centre) ** 2), -1, 2, dim=2, args=(0.0,))
    centres, options = (
        np.linspace(0, 1, 600),
        {"algorithm": jecga.preset("sod", population_size=10)},
    )
    many = jecga.run_batch(problem.with_args(centres, in_axes=0), range(600), budget=200, **options)
    last = problem.with_args(centres[-3:], in_axes=0)
    few = jecga.run_batch(last, range(597, 600), budget=200, **options)
    np.testing.assert_array_equal(many.best_solution[-3:], few.best_solution)
    assert (many.evaluations <= 200).all() and np.median(many.best_fitness) < 1e-2
