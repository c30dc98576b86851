"""The runs by which experiments/trajectories compares two commits, and stored parts of them."""

import itertools
import runpy
import shutil

import numpy as np
import pytest
from support import ROOT

from jecga._algorithms.portfolio.algorithm import Auto, LargeAuto
from jecga._algorithms.searches.sqp import SqpSearch

pytestmark = pytest.mark.slow

SCRIPTS = ROOT / "experiments" / "trajectories"
solved = runpy.run_path(SCRIPTS / "runs.py")["solved"]
# Each is `solved(name)`, cut short. Those of version 2 were stored by 5f815b6.
SAMPLES = {
    "checkpoint-2-auto-in-a-finish": "linked ripples",
    "checkpoint-2-auto-surrogate": "small budget",
    "checkpoint-2-auto-repair": "repair",
    "checkpoint-2-auto-constraints": "constraints",
    "checkpoint-2-auto-many": "many, in groups",
    "checkpoint-3-auto": "linked ripples",
    "checkpoint-3-auto-revision-16": "small budget",
    "checkpoint-3-auto-revision-18": "small budget",
}


def test_the_runs_reach_every_arm(monkeypatch):
    reached, learned = set(), Auto.learned

    def watched(auto, state):
        arms = [arm for arm in auto.scheduler.arms if arm.search.__name__ in state.searches]
        last = state.slots.arm[0] == np.arange(len(arms))  # that turn is on no account yet
        reached.update(itertools.compress(arms, (state.shared.spent[0] > 0) | last))
        return learned(auto, state)

    monkeypatch.setattr(Auto, "learned", watched)
    few = "linked ripples", "few restarts", "noise", "bits", "a total", "mixed, tiny budget"
    for name in *few, "small budget", "many, stalled", "many, a total":
        solved(name, lambda points: None)
    missed = {*Auto.scheduler.arms, *LargeAuto.scheduler.arms} - reached
    assert {arm.search for arm in missed} == {SqpSearch}  # which is for `parallel`


@pytest.mark.parametrize(("sample", "name"), SAMPLES.items())
def test_a_stored_run_goes_on_where_it_was(sample, name, tmp_path):
    shutil.copytree(ROOT / "tests" / "stored" / sample, tmp_path, dirs_exist_ok=True)
    with np.load(tmp_path / "running-0.npz") as old:
        spent, best = old[".ledger.evaluations"][0], old[".ledger.best_fitness"][0]
    rows = []
    resumed = solved(name, lambda points: rows.append(len(points)), checkpoint=tmp_path)
    assert 0 <= sum(rows) - (resumed.evaluations[0] - spent) < 10 < spent  # a few know the problem
    assert resumed.best_fitness[0] <= best


@pytest.mark.parametrize(
    ("other", "said"),
    [
        ([[1, np.nan], [2, 6], [3, 7]], "same"),
        ([[1, np.nan], [2, 5], [3, 7]], "DIFFERS from evaluation 2 of 3"),
        ([[1, np.nan], [2, 6]], "DIFFERS only in length: 3 evaluations, then 2"),
    ],
)
def test_the_first_difference_is_found(other, said):
    verdict = runpy.run_path(SCRIPTS / "compare.py")["verdict"]
    assert verdict(np.array([[1, np.nan], [2, 6], [3, 7]]), np.array(other)) == said
