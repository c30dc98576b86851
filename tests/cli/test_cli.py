import csv
import dataclasses
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import ROOT, start_cli

import jecga
from jecga._cli.main import main

QUICK = ["run", "sphere", "--dim", "2", "--runs", "2", "--budget", "2e3", "-a", "sod"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_json(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_help_and_version_do_not_load_jax():
    script = (
        "import sys, runpy, atexit; atexit.register(lambda: print('jax' in sys.modules));"
        "runpy.run_module('jecga', run_name='__main__')"
    )
    for flag, expected in (("--help", "jecga run cec2005/f9"), ("--version", jecga.__version__)):
        printed = subprocess.check_output([sys.executable, "-c", script, flag], text=True)
        assert expected in printed
        assert printed.endswith("False\n")


def test_list(capsys):
    assert main(["list"]) == main(["list", "ev-sod"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("mixture", "cec2005/f25", "dispatch40", "0.994"))


def test_run_prints_the_device_and_saves_what_the_library_finds(capsys):
    assert main([*QUICK, "--seed", "5", "--set", "gamma=0.4", "--out", "new/result.npz"]) == 0
    printed = capsys.readouterr()
    assert "Running on cpu" in printed.err
    assert printed.out.startswith("sod on sphere, D = 2: 2 runs of at most 2,000 evaluations")
    algorithm, problem = jecga.preset("sod", gamma=0.4), jecga.problems.get("sphere", 2)
    expected = jecga.run_batch(problem, [5, 6], algorithm=algorithm, budget=2000)
    np.testing.assert_array_equal(
        jecga.load("new/result.npz").best_solution, expected.best_solution
    )


def test_json_and_csv_agree(capsys, tmp_path):
    document = run_json(capsys, *QUICK, "--out", "runs.csv")
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert [float(row["best_fitness"]) for row in rows] == document["best_fitness"]
    assert [float(rows[1][name]) for name in ("x0", "x1")] == document["best_solution"][1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run spere", "Did you mean 'sphere'"),
        ("run sphere -a sdo", "Did you mean 'sod'"),
        ("run sphere -a sod --set gama=0.3", "Did you mean 'gamma'"),
        ("run sphere --set gamma", "gamma=VALUE"),
        ("run sphere --runs 0", "--runs=0"),
        ("run sphere --demand 5", "option of sphere 'demand'"),
        ("run sphere --out .", "cannot be written"),
        ("run missing.csv --demand 5", "no file missing.csv"),
        ("run broken.py", "broken.py, line 2: NameError"),
        ("run empty.py", "defines no `problem`"),
        ("plot linkage empty.py --out x.png", "not a jecga result"),
        ("study x.toml --out o --processes 2", "give both"),
    ],
)
def test_mistakes_get_one_clear_line(capsys, tmp_path, words, message):
    (tmp_path / "broken.py").write_text("import jecga\nproblem = nothing\n")
    (tmp_path / "empty.py").write_text("")
    assert main(words.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def test_a_dispatch_table_is_printed_and_saved_with_names_as_text(capsys, tmp_path, quick_compile):
    table = (ROOT / "problems" / "units.csv").read_text().replace("River", "=SUM(A1)")
    (tmp_path / "plant.csv").write_text(table)
    words = ["run", "plant.csv", "--demand", "850", "--runs", "4"]
    assert main(words) == 0
    assert capsys.readouterr().out.split("\n")[-2].split() == ["total", "850.0000", "8234.07"]
    _, *rows = csv.reader((tmp_path / "plant-schedule.csv").read_text().splitlines())
    assert [row[0] for row in rows] == ["North", "'=SUM(A1)", "Harbour"]
    assert sum(float(row[1]) for row in rows) == pytest.approx(850)
    assert main(words) == 0
    assert (tmp_path / "plant-schedule-2.csv").exists()
    assert main([*words, "--out", "plant.csv"]) == 2
    assert (tmp_path / "plant.csv").read_text() == table
    (tmp_path / "loss.csv").write_text(losses := "3e-5,0,0\n0,9e-5,0\n0,0,9e-5\n")
    assert main([*words, "--losses", "loss.csv", "--out", "loss.csv"]) == 2
    assert (tmp_path / "loss.csv").read_text() == losses


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rum sphere", "invalid choice: 'rum'"),
        ("run sphere --budg 5", "unrecognized arguments: --budg"),
        ("run sphere --budget 10.000", "'10.000' is not a whole number"),  # it may mean 1e4
    ],
)
def test_a_command_line_that_cannot_be_parsed_exits_with_2(capsys, words, message):
    with pytest.raises(SystemExit, match="2"):
        main(words.split())
    assert message in capsys.readouterr().err


EXAMPLES = {
    "units.csv": (["--demand", 850], lambda value, x: round(value, 2) == 8234.07),
    "lennard_jones.py": (["--budget", 20_000], lambda value, x: abs(value + 9.103852) < 1e-5),
    "fit_oscillation.py": ([], lambda value, x: np.allclose(x, [2, 0.3, 7, 0.5], atol=0.05)),
    # Ziegler and Nichols's gains score 6.0.
    "tune_controller.py": (["--budget", 300], lambda value, x: value < 3),
    "welded_beam.py": (["--budget", 2000], lambda value, x: abs(value - 1.724852) < 1e-5),
    "pressure_vessel.py": ([], lambda value, x: x[:2] == [13, 7]),
    # These two should leave only the noise, whose variance is 0.25.
    "fit_spectrum.py": (["--runs", 1, "--budget", 50_000], lambda value, x: value < 0.26),
    "external_program.py": (["--runs", 1, "--budget", 150], lambda value, x: value < 13),
    "fit_pixels.py": (["--runs", 4096, "--budget", 100], lambda value, x: value < 0.26),
}


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "problems").glob("*.*")))
def test_the_problem_files(capsys, name, quick_compile):
    words, is_good = EXAMPLES[name]
    document = run_json(capsys, "run", ROOT / "problems" / name, "--runs", 3, *words)
    assert is_good(*min(zip(document["best_fitness"], document["best_solution"], strict=True)))


def test_ctrl_c_saves_what_there_is(tmp_path, interruptible):
    (tmp_path / "slow.py").write_text(
        "import pathlib, jecga\n"
        "calls = []\n"
        "def objective(x):\n"
        "    calls.append(x)\n"
        "    if len(calls) == 600:\n"
        "        pathlib.Path('ready').touch()\n"
        "    return x @ x\n"
        "problem = jecga.Problem.from_python(objective, -1, 1, dim=2)\n"
    )
    process = start_cli("run", "slow.py", "-a", "simple", "--budget", "1e7", "--out", "saved.npz")
    while process.poll() is None and not (tmp_path / "ready").exists():
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    printed, error = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in error) == (130, False)
    assert "1 stopped" in printed
    assert jecga.load("saved.npz").evaluations[0] >= 500


def test_paths_are_those_of_the_start_and_may_have_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "home").mkdir()
    (tmp_path / "home" / "moving.py").write_text(
        "import os, jecga\n"
        f"os.chdir({str(tmp_path / 'elsewhere')!r})\n"
        "problem = jecga.Problem.from_python(lambda x: x @ x, -1, 1, dim=2)\n"
    )
    paths = "--out=~/runs.npz", "--log=log.csv", "--checkpoint=saved"
    assert main(["run", "~/moving.py", "-a", "sod", "--runs=1", "--budget=300", *paths]) == 0
    assert not list((tmp_path / "elsewhere").iterdir())
    assert (tmp_path / "log.csv").is_file() and (tmp_path / "saved").is_dir()
    assert main(["plot", "convergence", "~/runs.npz", "--out=~/curves.png"]) == 0
    assert (tmp_path / "home" / "curves.png").is_file()


@pytest.mark.parametrize(
    ("statuses", "value", "data_sets", "code"),
    [
        (["converged", "infeasible"], 1, False, 0),
        (["max_time", "max_time"], 1, False, 0),
        (["max_time", "max_time"], np.nan, False, 1),
        (["budget", "no_finite_value"], 1, True, 1),
        (["infeasible", "infeasible"], 1, False, 1),
        (["unrepeatable", "budget"], 1, False, 1),
        (["sample_target", "budget"], 1, False, 0),
    ],
)
def test_a_failed_answer_is_shown_and_exits_with_1(
    capsys, monkeypatch, statuses, value, data_sets, code
):
    def run_batch(*arguments, **keywords):
        result = jecga.run_batch(*arguments, **keywords)
        result.info.update({"data_sets": 2} if data_sets else {})
        fields = {"status": np.array(statuses), "best_fitness": value * np.array([1.0, 2])}
        return dataclasses.replace(result, **fields)

    monkeypatch.setattr("jecga._cli.run.run_batch", run_batch)
    assert main(QUICK) == code
    printed = capsys.readouterr()
    assert all(status in printed.out for status in statuses)
    assert (statuses[data_sets] in printed.err) == bool(code)


def test_bench_counts_real_evaluations(capsys, quick_compile):
    (row,) = run_json(capsys, "bench", "--algorithms", "fwh", "--runs", 3, "--budget", 1000)
    assert row["evaluations_per_second"] * row["run_seconds"] == pytest.approx(3000)


def test_plots_from_the_command_line(tmp_path, quick_compile):
    assert main([*QUICK, "--out", "result.npz"]) == 0
    for words, signature in (
        ("convergence result.npz result.npz --out a.svg", b"sod (2)"),
        ("linkage result.npz --out a.png", b"PNG"),
        ("splits sphere --dim 2 --generations 1 3 --out a.pdf", b"%PDF"),
    ):
        assert main(["plot", *words.split()]) == 0
        assert signature in (tmp_path / words.split()[-1]).read_bytes()
