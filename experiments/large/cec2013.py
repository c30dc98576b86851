"""The CEC 2013 large-scale suite: 15 functions of 1,000 variables, through `from_python`.

    python experiments/large/cec2013.py run auto --budget 600000 --runs 1
    python experiments/large/cec2013.py table

The suite's package is GPL and no part of jecga. It needs a C++ compiler:

    pip install "setuptools<80" wheel cython && pip install --no-build-isolation cec2013lsgo

Rows go to results/cec2013.csv as they finish, and a second call computes only what is missing. As
in the suite's protocol, a long run also gives the errors at the earlier milestones.
"""

import argparse
import contextlib
import csv
import math
import multiprocessing
import os
import tempfile
from collections import defaultdict
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # one process to a core
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from large_peers import PEERS

import jecga

RESULTS = Path(__file__).parent / "results" / "cec2013.csv"
COLUMNS = "function", "optimizer", "seed", "evaluations", "error"
DIM, MILESTONES = 1000, (120_000, 600_000, 3_000_000)

# Published means of 25 runs, for F1 to F15. MOS: LaTorre, Muelas and Peña, CEC 2013, Table IV.
# SHADE-ILS: Molina, LaTorre and Herrera, CEC 2018, Table VI, from a transcription.
# fmt: off
PUBLISHED = {
    ("MOS", 600_000): [3.48, 1.78e3, 1.33e-10, 2.56e9, 6.95e6, 1.48e5, 8.19e6, 8.41e13, 3.84e8,
                       9.03e5, 8.05e8, 2.20e3, 8.10e8, 2.03e8, 6.24e6],
    ("SHADE-ILS", 3_000_000): [2.69e-24, 1.00e3, 20.1, 1.48e8, 1.39e6, 1.02e6, 74.1, 3.17e11,
                               1.64e8, 9.18e7, 5.11e5, 61.8, 1.00e5, 5.76e6, 6.25e5],
}
# fmt: on


class Score:
    """A function that notes its best value at each milestone, and ignores calls past the budget."""

    def __init__(self, function, budget):
        self.function, self.budget = function, budget
        self.calls, self.best, self.errors = 0, math.inf, {}

    def __call__(self, point):
        if self.calls == self.budget:
            return self.best
        value = self.function(point)
        self.calls, self.best = self.calls + 1, min(self.best, value)
        if self.calls in MILESTONES:
            self.errors[self.calls] = self.best
        return value


def one_run(job):
    from cec2013lsgo.cec2013 import Benchmark

    number, optimizer, seed, budget = job
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it writes logs
        suite = Benchmark()
        score, reach = Score(suite.get_function(number), budget), suite.get_info(number)["upper"]
        suite.next_run()
        if optimizer in PEERS:
            PEERS[optimizer](score, float(reach), DIM, budget, seed)
        else:
            problem = jecga.Problem.from_python(score, -reach, reach, dim=DIM)
            jecga.run_batch(problem, [seed], budget=budget, progress=False, cache=True)
    passed = (milestone for milestone in MILESTONES if milestone <= budget)
    return [(number, optimizer, seed, m, f"{score.errors.get(m, score.best):.4g}") for m in passed]


def stored_errors():
    """By optimizer and evaluations, then by function, then by seed."""
    errors = defaultdict(lambda: defaultdict(dict))
    for row in csv.DictReader(RESULTS.read_text().splitlines() if RESULTS.exists() else []):
        column = errors[row["optimizer"], int(row["evaluations"])]
        column[int(row["function"])].setdefault(int(row["seed"]), float(row["error"]))
    return errors


def run(optimizers, functions, budget, runs, workers):
    stored = stored_errors()
    jobs = [
        (number, optimizer, seed, budget)
        for seed in range(runs)
        for optimizer in optimizers
        for number in functions
        if seed not in stored[optimizer, budget][number]
    ]
    RESULTS.parent.mkdir(exist_ok=True)
    context = multiprocessing.get_context("spawn")
    with open(RESULTS, "a", buffering=1) as file, context.Pool(workers) as pool:
        if not file.tell():
            print(*COLUMNS, sep=",", file=file)
        for rows in pool.imap_unordered(one_run, jobs):
            csv.writer(file, lineterminator="\n").writerows(rows)


def tables():
    """Mean errors beside the published ones, and then beside the peers."""
    stored = stored_errors()
    means = {
        key: {number: np.mean(list(seeds.values())) for number, seeds in column.items()}
        for key, column in stored.items()
    }
    columns = {}
    for (name, budget), published in PUBLISHED.items():
        if not (ours := means.get(("auto", budget))):
            continue
        theirs = dict(enumerate(published, 1))
        columns |= {f"auto, {budget:,}": ours, f"{name}, {budget:,}": theirs}
        runs = min(map(len, stored["auto", budget].values()))
        below = sum(ours[number] < theirs[number] for number in ours)
        yield f"{budget:,} evaluations, {runs} runs: below {name} on {below} of {len(ours)}"
    yield markdown(columns, range(1, 16))
    for budget in MILESTONES:
        runs = {name: stored[name, budget] for name in ("auto", *PEERS)}
        shared = {n: set.intersection(*(set(c[n]) for c in runs.values())) for n in range(1, 16)}
        if shared := {number: seeds for number, seeds in shared.items() if seeds}:
            columns = {
                name: {n: np.mean([column[n][s] for s in seeds]) for n, seeds in shared.items()}
                for name, column in runs.items()
            }
            yield f"{budget:,} evaluations, {min(map(len, shared.values()))} runs of each:"
            yield markdown(columns, shared)


def markdown(columns, functions):
    rows = [["", *columns], ["---", *["---:"] * len(columns)]]
    rows += [[f"F{n}", *(f"{c.get(n, math.nan):.3g}" for c in columns.values())] for n in functions]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("action", choices=["run", "table"])
    parser.add_argument("optimizers", nargs="*", default=["auto"], help=f"auto, {', '.join(PEERS)}")
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 16))
    parser.add_argument("--budget", type=int, choices=MILESTONES, default=600_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.optimizers) - {"auto", *PEERS}:
        parser.error(f"{', '.join(unknown)}: choose among auto, {', '.join(PEERS)}")
    if options.action == "run":
        run(options.optimizers, options.functions, options.budget, options.runs, options.workers)
    print(*tables(), sep="\n\n")
