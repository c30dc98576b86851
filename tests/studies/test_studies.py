import csv
import errno
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, assert_same_runs, start_cli

import jecga
from jecga import InputError
from jecga._store import saving
from jecga.studies import _runner, _store, run_study
from jecga.studies._plan import read_plan

STUDY = {"problems": ["sphere"], "dims": [2], "algorithms": ["sod"], "seeds": 3, "budget": 2000}
LONG = """
problems = ["sphere"]
dims = [2]
algorithms = [{ name = "fwh", local_search = "none", tolerance = "none" }]
seeds = 8
budget = 2_000_000
checkpoint_seconds = 0
"""


@pytest.fixture
def computed(monkeypatch):
    """The (algorithm, seeds) of every batch that is actually run."""
    batches, drive = [], _runner.driving

    def spy(builder, *arguments, **keywords):
        batches.append((builder.job.algorithm.name, builder.seeds.tolist()))
        return drive(builder, *arguments, **keywords)

    monkeypatch.setattr(_runner, "driving", spy)
    return batches


def rows(folder):
    return list(csv.DictReader((folder / "runs.csv").read_text().splitlines()))


def test_rows_are_those_of_run_batch(tmp_path):
    results = run_study(STUDY, tmp_path)
    direct = jecga.run_batch(
        jecga.problems.get("sphere", 2), range(3), algorithm="sod", budget=2000
    )
    assert [float(row["best_fitness"]) for row in rows(tmp_path)] == direct.best_fitness.tolist()
    assert list(rows(tmp_path)[2].values())[:4] == ["sphere", "2", "sod", "2"]
    info = results["sphere", 2, "sod"].info
    assert (info["precision"], info["settings"]["gamma"]) == ("float64", 0.5)
    assert info["device"].startswith("cpu")
    assert info["versions"]["jecga"] == jecga.__version__


def test_only_what_is_new_is_computed(tmp_path, computed):
    run_study(STUDY, tmp_path)
    run_study(STUDY, tmp_path)
    run_study(STUDY | {"seeds": 5, "algorithms": ["sod", {"name": "sod", "gamma": 0.3}]}, tmp_path)
    assert computed == [("sod", [0, 1, 2]), ("sod", [3, 4]), ("sod", [0, 1, 2, 3, 4])]
    assert [row["algorithm"] for row in rows(tmp_path)] == ["sod"] * 5 + ["sod(gamma=0.3)"] * 5
    with pytest.warns(UserWarning, match="no longer lists.*gamma-0-3"):
        run_study(STUDY, tmp_path)
    assert len(rows(tmp_path)) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 2500}, "budget was 2000 and is now 2500"),
        ({"settings": {"gamma": 0.3}}, "gamma was 0.5 and is now 0.3"),
        ({"precision": "float32"}, "precision was 'float64'"),
    ],
)
def test_changed_settings_are_named_and_never_mixed_in(tmp_path, change, message):
    run_study(STUDY, tmp_path)
    before = rows(tmp_path)
    with pytest.raises(InputError, match=message):
        run_study(STUDY | change | {"seeds": 4}, tmp_path)
    assert rows(tmp_path) == before


def test_an_edited_problem_file_is_noticed(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("from jecga import problems\nproblem = problems.get('sphere', 2)\n")
    run_study(STUDY | {"problems": [str(path)]}, tmp_path)
    path.write_text(path.read_text().replace("sphere", "griewank"))
    with pytest.raises(InputError, match="problem data was"):
        run_study(STUDY | {"problems": [str(path)]}, tmp_path)


def test_a_damaged_file_is_named_and_redone(tmp_path):
    run_study(STUDY, tmp_path)
    before, part = rows(tmp_path), next(tmp_path.glob("results/*/runs-*.npz"))
    part.write_bytes(part.read_bytes()[:-40])
    with pytest.warns(UserWarning, match=f"{part.name} is damaged"):
        run_study(STUDY, tmp_path)
    assert rows(tmp_path) == before


@pytest.mark.parametrize("other", [(0, 1), (1, 2)])
def test_a_second_writer_is_refused(tmp_path, other):
    with _store.writing(tmp_path, *other), pytest.raises(InputError, match="Another jecga study"):
        run_study(STUDY, tmp_path)


def test_a_full_disk_loses_nothing_that_was_stored(tmp_path, monkeypatch, computed):
    study, fsync, writes = STUDY | {"seeds": 6}, os.fsync, []

    def filling(descriptor):
        writes.append(descriptor)
        if len(writes) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(saving, "_RESULT_SECONDS", 0)
        patch.setattr(os, "fsync", filling)
        run_study(study, tmp_path / "broken")
    run_study(study, tmp_path / "broken")
    run_study(study, tmp_path / "whole")
    assert len(computed[1][1]) == 4
    assert rows(tmp_path / "broken") == rows(tmp_path / "whole")


def test_format_1_studies_and_checkpoints_still_resume(tmp_path, computed, recwarn):
    shutil.copytree(ROOT / "tests" / "stored" / "study-1", tmp_path, dirs_exist_ok=True)
    (state,) = read_plan(tmp_path / "study.toml", {}, tmp_path).cells[0].states().values()
    (result,) = run_study(tmp_path / "study.toml", tmp_path).values()
    assert not [warning for warning in recwarn if "damaged" in str(warning.message)]
    assert computed == [("sod", [1])]
    passed = state.history.trace.grid_passed
    assert passed > 0
    np.testing.assert_array_equal(
        result.history.best_fitness[1, :passed], state.history.trace.curve[:passed]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budgt": 5}, "Did you mean 'budget'"),
        ({"problems": ["sphere", "cec2005/f26"]}, "Did you mean 'cec2005/f"),
        ({"problems": [{"name": "rdp", "shufle": 1}]}, "Did you mean 'shuffle'"),
        ({"problems": ["clasic"]}, "Did you mean 'classic'"),
        ({"problems": [{"name": "rdp", "buget": 1}]}, "Did you mean 'budget'"),
        ({"problems": []}, "problems is missing or empty"),
        ({"problems": ["sphere", "sphere"]}, "listed twice"),
        ({"algorithms": ["sod", "mixtur"]}, "Did you mean 'mixture'"),
        (
            {"algorithms": [{"name": "sod", "selection": ["tournamnt"]}]},
            "Did you mean 'tournament'",
        ),
        ({"settings": {"gamma": [0.5, 7]}}, "gamma=7"),
        ({"target": "acuracy"}, "Did you mean 'accuracy'"),
        ({"precision": "float63"}, "Did you mean 'float64'"),
        ({"seeds": [1, 1]}, "repeats a seed"),
        ({"dims": ["ten"]}, "dims='ten'"),
        ({"budget_per_dim": 100}, "keep one"),
        ({"sizing": {"uper": 100}}, "Did you mean 'upper'"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        run_study(STUDY | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_grids_in_a_file_saved_on_windows(tmp_path, encoding):
    path = tmp_path / "study.toml"
    text = (
        'problems = [{ name = "rdp", shuffle = [1, 2] }, "dispatch3"]\ndims = [4, 6]\n'
        'algorithms = [{ name = "simple", bins = [4, 5], linkage = [[0, 1]] }]\n'
        "budget_per_dim = 100\n"
    )
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    cells = read_plan(path, {}).cells
    assert len(cells) == (2 * 2 + 1) * 2
    assert cells[3].label == ("rdp(shuffle=1)", 6, "simple(bins=5, linkage=[[0, 1]])")
    assert (cells[3].job.budget, cells[-1].job.budget) == (600, 300)


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/**/*.toml")), ids=lambda path: path.name
)
def test_the_projects_study_files_are_valid(path):
    assert read_plan(path, {}).cells


@pytest.fixture(scope="module")
def long_study(tmp_path_factory):
    """A study file, and the rows of an unbroken run on one device in one process."""
    folder = tmp_path_factory.mktemp("long")
    (folder / "study.toml").write_text(LONG)
    run_study(folder / "study.toml", folder)
    return folder / "study.toml", rows(folder)


def kill_once_it_has(process, folder, pattern):
    while not list(folder.glob(f"results/*/{pattern}")):
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
    process.kill()
    process.communicate()


def finish(*processes):
    for process in processes:
        _, error = process.communicate(timeout=300)
        assert process.returncode == 0, error


def two_processes(study, folder):
    cluster = "--processes", 2
    return [start_cli("study", study, "--out", folder, *cluster, "--process-id", i) for i in (0, 1)]


def test_kill_and_resume(long_study, tmp_path):
    study, expected = long_study
    kill_once_it_has(start_cli("study", study, "--out", tmp_path), tmp_path, "runs-*")
    assert not (tmp_path / "runs.csv").exists()
    run_study(study, tmp_path)
    assert rows(tmp_path) == expected


@pytest.mark.slow
def test_four_devices_give_the_rows_of_one(long_study, tmp_path):
    study, expected = long_study
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    finish(start_cli("study", study, "--out", tmp_path, env=environment))
    assert rows(tmp_path) == expected


def test_two_processes_give_the_rows_of_one_even_if_one_is_killed(long_study, tmp_path):
    study, expected = long_study
    survivor, victim = two_processes(study, tmp_path)
    kill_once_it_has(victim, tmp_path, "running-*.npz")
    finish(survivor)
    assert rows(tmp_path) == expected


def test_sigterm_saves_and_exits(long_study, tmp_path):
    study, expected = long_study
    process = start_cli("study", study, "--out", tmp_path, "--set", "checkpoint_seconds=1000")
    while not list(tmp_path.glob("results/*/runs-*")):
        assert process.poll() is None
        time.sleep(0.01)
    process.terminate()
    assert "terminated" in process.communicate()[1]
    assert process.returncode == 143
    run_study(study, tmp_path)
    assert rows(tmp_path) == expected


def test_whole_cells_are_dealt_first(tmp_path, monkeypatch, computed):
    for name, value in {"STEP_NUM_TASKS": 2, "PROCID": 1}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    study = {"problems": ["sphere"], "dims": [2], "seeds": 4, "budget": 600}
    run_study(study | {"algorithms": ["sod", "fwh"]}, tmp_path / "two")
    run_study(study | {"algorithms": ["sod"]}, tmp_path / "one")
    whole = [0, 1, 2, 3]
    assert computed == [("fwh", whole), ("sod", whole), ("sod", [1, 3]), ("sod", [0, 2])]


@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE])
def test_a_passing_read_error_is_not_damage(tmp_path, monkeypatch, computed, number):
    run_study(STUDY, tmp_path)
    read, count = Path.read_bytes, len(computed)

    def failing(path):
        if path.suffix == ".npz":
            raise OSError(number, os.strerror(number))
        return read(path)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=os.strerror(number)):
        patch.setattr(Path, "read_bytes", failing)
        run_study(STUDY, tmp_path)
    run_study(STUDY, tmp_path)
    assert len(computed) == count


def test_a_marker_on_a_file_system_without_locks_is_explained(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    run_study(STUDY, tmp_path)
    (tmp_path / "locks" / "process-lock.0-marker").write_text("1\nanother-node\n")
    with pytest.raises(InputError, match=r"no locks \(flock\).*delete .*locks"):
        run_study(STUDY, tmp_path)


def test_a_problem_file_may_change_folder_and_its_data_is_known_again(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    (tmp_path / "p.py").write_text(
        "import os, pathlib, types, jecga\n"
        "home = pathlib.Path(__file__).parent\n"
        "os.chdir(home / 'case')\n"
        "wall = types.SimpleNamespace(at=float((home / 'wall').read_text()))\n"
        "cost = lambda x, wall: x @ x + (x[0] > wall.at)\n"
        "problem = jecga.Problem.from_python(cost, -1, 1, dim=2, args=(wall,))\n"
    )
    study = {"problems": ["p.py"], "algorithms": ["sod"], "seeds": 1, "budget": 50}

    def run(wall):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "wall").write_text(wall)
        return run_study(study | {"settings": {"population_size": 10}}, "out")

    assert_same_runs(*run("2").values(), *run("2").values())
    assert (tmp_path / "out" / "runs.csv").exists()
    assert not any((tmp_path / "case").iterdir())
    with pytest.raises(InputError, match=r"args\[0\]\['at'\] holds other numbers"):
        run("3")


def test_problem_files_get_their_own_neighbours_and_run_once(tmp_path, capsys):
    for name, value in (("one", 1), ("two", 2)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "plant_model.py").write_text(f"WEIGHT = {value}")
        (tmp_path / name / "p.py").write_text(
            "import jecga, plant_model\nprint('ran')\ndef problem(dim):\n"
            "    return jecga.Problem(lambda x: plant_model.WEIGHT * x[0], 0, 1, dim=dim)"
        )
    files = [str(tmp_path / name / "p.py") for name in ("one", "two")]
    cells = read_plan({"problems": files, "dims": (1, 2)}, {}).cells
    assert [cell.job.problem.evaluate([[1]])[0] for cell in cells[::2]] == [1, 2]
    assert capsys.readouterr().out == "ran\n" * 2


@pytest.mark.parametrize(
    ("maker", "changed", "message", "keys"),
    [
        ("Problem.from_python", "GAIN = 2", "give other values", {"seeds": 2, "budget": 300}),
        ("Problem", "GAIN = 2", "give other values", {"seeds": 2, "budget": 300}),
        ("Problem.from_python", "BEST = -1", "optimum", {"seeds": 2, "budget": 300}),
        (
            "Problem.from_python",
            "GAIN = 2",
            "give other values",
            {"target": 0.1, "sizing": {"lower": 20, "upper": 22, "runs": 2, "bisections": 1}},
        ),
    ],
)
def test_a_change_in_an_imported_module_is_noticed(
    tmp_path, monkeypatch, quick_compile, maker, changed, message, keys
):
    def run_with(text):
        (tmp_path / "gains.py").write_text(f"GAIN, BEST = 1, 0\n{text}")
        sys.modules.pop("gains", None)
        return run_study(study | keys, tmp_path / "out")

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "plant.py").write_text(
        "import gains, jecga\n"
        f"problem = jecga.{maker}(lambda x: gains.GAIN * x @ x, -1, 1, dim=2, optimum=gains.BEST)"
    )
    algorithm = {"name": "fwh", "population_size": 60, "local_search": "none"}
    study = {"problems": [str(tmp_path / "plant.py")], "algorithms": [algorithm]}
    run_with("")
    with pytest.raises(InputError, match=message):
        run_with(changed)
    assert run_with("# The same again.")
