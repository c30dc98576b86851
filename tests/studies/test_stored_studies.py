"""Studies that earlier releases left open whole, and go on."""

import shutil

import numpy as np
import pytest
from support import ROOT, assert_same_runs

import jecga
from jecga import InputError
from jecga._algorithms.portfolio.algorithm import Auto, LargeAuto
from jecga.studies import run_study
from jecga.studies._plan import read_plan

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("error:.*damag")]


def opened(name, folder):
    """A copy of a stored study: its shelf, its finished run and its checkpoint's arrays."""
    shutil.copytree(ROOT / "tests" / "stored" / name, folder, dirs_exist_ok=True)
    store = read_plan(folder / "study.toml", {}, folder).cells[0]
    with np.load(store.folder / "running-0.npz") as arrays:
        return store, jecga.load(next(store.folder.glob("runs-0-*"))), dict(arrays)


@pytest.mark.parametrize("name", ["study-1-auto", "study-2-auto"])
def test_unfinished_runs_of_auto_keep_what_they_have_and_go_on(name, tmp_path):
    store, finished, old = opened(name, tmp_path)
    for lane, run in enumerate(store.states()[seed] for seed in (1, 2)):
        assert run.history.evaluations == old[".ledger.evaluations"][lane] > 0
        np.testing.assert_array_equal(run.history.best_point, old[".ledger.best_point"][lane])
    (result,) = run_study(tmp_path / "study.toml", tmp_path).values()
    assert_same_runs(jecga.load(next(store.folder.glob("runs-0-*"))), finished)
    np.testing.assert_array_equal(result.best_solution[0], finished.best_solution[0])
    assert result.evaluations.tolist() == [6000] * 3
    for lane, passed in enumerate(old[".ledger.trace.checkpoints_passed"]):
        history = old[".ledger.trace.history"][lane, :passed]
        np.testing.assert_array_equal(result.history.best_fitness[lane + 1, :passed], history)
    assert (result.best_fitness[1:] < old[".ledger.best_fitness"]).all()
    assert result.linkage[1] == result.linkage[2] == [[variable] for variable in range(12)]


@pytest.mark.parametrize(
    ("kind", "revision"), [("large", 2), ("large", 3), ("auto", 6), ("auto", 8), ("auto", 10)]
)
def test_runs_of_each_later_revision_go_on(kind, revision, tmp_path):
    store, finished, old = opened(f"study-2-{kind}-revision-{revision}", tmp_path)
    now = (LargeAuto if kind == "large" else Auto).revision
    assert store.states()[1].history.evaluations == old[".ledger.evaluations"][0] > 0
    (result,) = run_study(tmp_path / "study.toml", tmp_path).values()
    assert result.info["revisions"] == [[revision], sorted({revision, now})]
    np.testing.assert_array_equal(result.linkage_counts[0], finished.linkage_counts[0])
    passed = old[".ledger.trace.checkpoints_passed"][0]
    history = old[".ledger.trace.history"][0, :passed]
    np.testing.assert_array_equal(result.history.best_fitness[1, :passed], history)
    assert result.best_fitness[1] < old[".ledger.best_fitness"][0]


def test_a_report_says_when_a_cell_mixes_revisions(tmp_path):
    store, *_ = opened("study-1-auto", tmp_path)
    store.add_states(
        "running-0.npz", store.states()
    )  # a stop after the upgrade must not forget the past
    (result,) = run_study(tmp_path / "study.toml", tmp_path, overrides={"seeds": 4}).values()
    now = Auto.revision
    assert result.info["revisions"] == [[1], [1, now], [1, now], [now]]
    for output in "report.html", "tables.md":
        text = (tmp_path / output).read_text()
        assert "Mixed revisions" in text
    for revision, runs in (1, 1), (f"1 then {now}", 2), (now, 1):
        assert f"| auto | {revision} | {runs} |" in text
    run_study(tmp_path / "study.toml", tmp_path / "afresh")
    assert "Mixed revisions" not in (tmp_path / "afresh" / "report.html").read_text()


def test_a_checkpoint_of_a_later_revision_is_refused_and_left_whole(tmp_path):
    store, _, arrays = opened("study-2-auto", tmp_path)
    np.savez(store.folder / "running-0.npz", **arrays | {"revision": 99})
    with pytest.raises(InputError, match="newer jecga"):
        run_study(tmp_path / "study.toml", tmp_path)
    assert (store.folder / "running-0.npz").exists()


def test_a_study_of_a_batched_python_objective_resumes_to_the_unbroken_rows(tmp_path):
    (tmp_path / "fragile.py").write_text(
        "import pathlib, time, jecga\n"
        "calls = []\n"
        "def objective(points):\n"
        "    calls.append(time.sleep(0.01))\n"
        "    if len(calls) == 25 and pathlib.Path(__file__).with_suffix('.fails').exists():\n"
        "        raise TimeoutError\n"
        "    return abs(points - 0.3).sum(axis=1)\n"
        "problem = jecga.Problem.from_python(objective, 0, 1, dim=3, batched=True, optimum=0)\n"
    )
    study = {"problems": [str(tmp_path / "fragile.py")], "seeds": 9, "target": 1e-4, "budget": 900}
    (whole,) = run_study(study, tmp_path / "whole").values()
    assert len(set(whole.evaluations)) > 3
    (tmp_path / "fragile.fails").touch()
    with pytest.raises(TimeoutError):
        run_study(study, tmp_path / "broken")
    assert list(tmp_path.glob("broken/results/*/running-0.npz"))
    (tmp_path / "fragile.fails").unlink()
    assert_same_runs(*run_study(study, tmp_path / "broken").values(), whole)
