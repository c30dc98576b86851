"""The CEC 2006 constrained suite, through `from_python` and with no derivatives.

    python experiments/constrained/cec2006.py run auto --runs 25
    python experiments/constrained/cec2006.py run scipy-de pycma-al --runs 5 --budget 50000

It needs `pip install pygmo cma`. A run succeeds at its first feasible point within 1e-4 of the best
known value. Rows go to results/cec2006.csv as they finish, and a second call adds what is missing.
"""

import argparse
import contextlib
import csv
import functools
import math
import multiprocessing
import os
import warnings
from collections import defaultdict
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # one process to a core
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pygmo

import jecga

RESULTS = Path(__file__).parent / "results" / "cec2006.csv"
COLUMNS = "problem", "optimizer", "seed", "budget", "success_at"
TOLERANCE = ACCURACY = 1e-4
# Median evaluations of epsilon-DE (Takahama and Sakai, CEC 2006, Table V). It never solved g22,
# and no feasible point of g20 is known.
# fmt: off
EPSILON_DE = {
    1: 59_345, 2: 146_911, 3: 89_473, 4: 26_098, 5: 97_379, 6: 7_316, 7: 74_476, 8: 1_182,
    9: 23_172, 10: 105_799, 11: 16_821, 12: 4_155, 13: 33_594, 14: 112_526, 15: 87_185,
    16: 13_001, 17: 99_021, 18: 59_232, 19: 354_060, 21: 133_224, 22: math.inf, 23: 193_593,
    24: 2_928,
}
# fmt: on


class Over(Exception):
    pass


class Score:
    """The judge of one run. A point's objective and constraints together are one evaluation."""

    def __init__(self, number, budget):
        suite = pygmo.cec2006(prob_id=number)
        self.problem, self.budget = pygmo.problem(suite), budget
        self.lower, self.upper = self.problem.get_bounds()
        self.split = 1 + self.problem.get_nec()
        self.optimum = self.problem.fitness(suite.best_known())[0]
        self.evaluations, self.success_at, self.last = 0, None, (None, None)

    def values(self, x):
        if (point := np.asarray(x, float).tobytes()) != self.last[0]:
            if self.evaluations == self.budget:
                raise Over
            values = self.problem.fitness(x)
            self.evaluations, self.last = self.evaluations + 1, (point, values)
            if values[0] - self.optimum <= ACCURACY and (self.as_inequalities(x) <= 0).all():
                self.success_at = self.evaluations
                raise Over
        return self.last[1]

    def objective(self, x):
        return self.values(x)[0]

    def equalities(self, x):
        return self.values(x)[1 : self.split]

    def inequalities(self, x):
        return self.values(x)[self.split :]

    def as_inequalities(self, x):
        values = self.values(x)
        h, g = values[1 : self.split], values[self.split :]
        return np.concatenate([h - TOLERANCE, -h - TOLERANCE, g])


def auto(score, seed, parallel=None):
    problem = jecga.Problem.from_python(
        score.objective,
        score.lower,
        score.upper,
        inequalities=score.inequalities,
        equalities=score.equalities,
    )
    algorithm = jecga.preset("auto", parallel=parallel)
    jecga.run_batch(problem, [seed], algorithm=algorithm, budget=score.budget, progress=False)


def scipy_de(score, seed):
    """With its defaults, but no polish, and restarted if it converges."""
    from scipy.optimize import NonlinearConstraint, differential_evolution

    random = np.random.default_rng(seed)
    while True:
        differential_evolution(
            score.objective,
            list(zip(score.lower, score.upper, strict=True)),
            constraints=NonlinearConstraint(score.as_inequalities, -np.inf, 0),
            maxiter=score.budget,
            tol=0,
            polish=False,
            rng=random,
        )


def pycma_al(score, seed):
    """Its augmented Lagrangian on the unit box, restarted with a population that doubles."""
    import cma

    random, width = np.random.default_rng(seed), score.upper - score.lower
    size = 4 + int(3 * np.log(len(width)))

    def scaled(function):
        return lambda u: np.nan_to_num(function(score.lower + u * width), nan=1e30).tolist()

    while True:
        options = {"bounds": [0, 1], "popsize": size, "verbose": -9}
        options["seed"] = int(random.integers(1, 2**31))
        start = random.random(len(width))
        cma.fmin_con2(
            scaled(score.objective), start, 0.3, scaled(score.as_inequalities), options=options
        )
        size *= 2


OPTIMIZERS = {"auto": auto}
OPTIMIZERS |= {f"parallel-{n}": functools.partial(auto, parallel=n) for n in (32, 128)}
OPTIMIZERS |= {"scipy-de": scipy_de, "pycma-al": pycma_al}


def one_run(job):
    number, optimizer, seed, budget = job
    score = Score(number, budget)
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        OPTIMIZERS[optimizer](score, seed)
    return *job, score.success_at or ""


def stored(budget):
    """Evaluations to success within `budget`, by optimizer and problem, and then by seed."""
    runs = defaultdict(dict)
    for row in csv.DictReader(RESULTS.read_text().splitlines() if RESULTS.exists() else []):
        if int(row["budget"]) >= budget:
            spent = float(row["success_at"] or "inf")
            own = runs[row["optimizer"], int(row["problem"])]
            own[int(row["seed"])] = spent if spent <= budget else math.inf
    return runs


def run(optimizers, runs, budget, workers):
    done = stored(budget)
    jobs = [
        (number, optimizer, seed, budget)
        for optimizer in optimizers
        for number in EPSILON_DE
        for seed in range(runs)
        if seed not in done[optimizer, number]
    ]
    RESULTS.parent.mkdir(exist_ok=True)
    context = multiprocessing.get_context("spawn")
    with open(RESULTS, "a", buffering=1) as file, context.Pool(workers) as pool:
        if not file.tell():
            print(*COLUMNS, sep=",", file=file)
        for row in pool.imap_unordered(one_run, jobs):
            print(*row, sep=",", file=file)


def table(runs, budget):
    """Successes, and the median evaluations to success, of those that have so many runs."""
    done = stored(budget)
    names = [o for o in OPTIMIZERS if all(set(range(runs)) <= set(done[o, n]) for n in EPSILON_DE)]
    spent = {n: [[done[o, n][seed] for seed in range(runs)] for o in names] for n in EPSILON_DE}

    def count(evaluations):
        return f"{evaluations:,.0f}" if evaluations < math.inf else "-"

    rows = [["", *names, "epsilon-DE, published"], ["---", *["---:"] * (len(names) + 1)]]
    for number, columns in spent.items():
        cells = [f"{count(np.median(own))} ({np.isfinite(own).sum()})" for own in columns]
        rows.append([f"g{number:02}", *cells, count(EPSILON_DE[number])])
    successes = np.isfinite(list(spent.values())).reshape(len(spent), len(names), runs).sum(axis=2)
    rows.append(["solved in most runs", *map(str, (2 * successes > runs).sum(axis=0)), ""])
    rows.append([f"successes of {runs * len(spent)}", *map(str, successes.sum(axis=0)), ""])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("action", choices=["run", "table"])
    parser.add_argument("optimizers", nargs="*", default=["auto"], help=", ".join(OPTIMIZERS))
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--budget", type=int, default=500_000)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.optimizers) - set(OPTIMIZERS):
        parser.error(f"{', '.join(unknown)}: choose among {', '.join(OPTIMIZERS)}")
    if options.action == "run":
        run(options.optimizers, options.runs, options.budget, options.workers)
    print(table(options.runs, options.budget))
