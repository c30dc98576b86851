"""Studies under a real SLURM with two CPUs on one node. `make test-slurm` runs these."""

import subprocess
import sys
import time

import pytest

STUDY = """
problems = [{{ name = "wait.py", seconds = {seconds} }}]
algorithms = ["sod"]
seeds = {seeds}
budget = 1000
"""
PROBLEM = """
import os, time, jecga
def problem(seconds):
    def objective(x):
        print(os.environ.get("SLURM_PROCID"), os.environ.get("SLURM_ARRAY_TASK_ID"), file=log)
        time.sleep(seconds / 1000)
        return float(x @ x)
    return jecga.Problem.from_python(objective, -1, 1, dim=2)
log = open("calls", "a", buffering=1)
"""
COMMAND = [sys.executable, "-m", "jecga", "study", "study.toml", "--out", "out"]


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wait.py").write_text(PROBLEM)
    return lambda **values: (tmp_path / "study.toml").write_text(STUDY.format(**values))


def calls(folder):
    return (folder / "calls").read_text().splitlines() if (folder / "calls").exists() else []


def test_tasks_may_end_more_than_five_minutes_apart(study, tmp_path):
    study(seconds=[8, 330], seeds=1)
    subprocess.run(["srun", "-n2", *COMMAND], check=True)
    assert (tmp_path / "out" / "report.html").exists()
    assert sorted(calls(tmp_path)) == ["0 None"] * 1000 + ["1 None"] * 1000


def test_a_job_array_shares_one_cell(study, tmp_path):
    study(seconds=8, seeds=2)
    subprocess.run(["sbatch", "--wait", "--array=3,4", "--wrap", " ".join(COMMAND)], check=True)
    assert (tmp_path / "out" / "report.html").exists()
    # A job that starts after the other has saved first knows the problem again, by 4 calls.
    assert len(calls(tmp_path)) in (2000, 2004)
    assert len(list(tmp_path.glob("out/locks/wait-py*"))) == 2


def test_the_jobs_of_an_array_work_at_the_same_time(study, tmp_path):
    memory = int(subprocess.check_output(["sinfo", "--noheader", "--format=%m"]).split()[0])
    if memory < 2:
        pytest.skip("A node without RealMemory in slurm.conf holds only one job at a time.")
    study(seconds=30, seeds=2)
    options = "--wait", "--array=3,4", f"--mem={memory // 2}"
    subprocess.run(["sbatch", *options, "--wrap", " ".join(COMMAND)], check=True)
    assert (tmp_path / "out" / "report.html").exists()
    jobs = [call.split()[1] for call in calls(tmp_path)]
    assert sorted(jobs) == ["3"] * 1000 + ["4"] * 1000
    assert set(jobs[:1000]) == {"3", "4"}


def test_preemption_saves_the_runs(study, tmp_path):
    study(seconds=12, seeds=2)
    job = subprocess.Popen(["srun", "-n2", "--job-name=preempted", *COMMAND])
    while len(calls(tmp_path)) < 1200:
        assert job.poll() is None
        time.sleep(0.1)
    subprocess.run(["scancel", "--name=preempted"], check=True)
    job.wait()
    subprocess.run(["srun", "-n1", *COMMAND], check=True)
    assert (tmp_path / "out" / "report.html").exists()
    assert len(calls(tmp_path)) <= 2000 + 2 * 250  # each repeats the generation that was cut short
