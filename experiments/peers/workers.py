"""One run of a slow objective on a pool of workers. Also needs `pip install optuna cmaes`.

    python experiments/peers/workers.py busy
    python experiments/peers/workers.py race [OPTIMIZER ...] [--runs 1]

`busy` times real workers. `race` gives the share of BBOB's targets that are reached in equal wall
time, on a simulated clock. Calls have log-normal lengths, and the optimizers' own time is not
counted. Rows go to results/workers.csv as they finish, and a second call computes what is missing.
"""

import argparse
import contextlib
import csv
import functools
import heapq
import itertools
import math
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from compare import LEVELS, RESULTS
from suites import make_problem

import jecga

SIGMA, WALL_TIME = 0.7, 50  # the wall time is in median calls
FILE = RESULTS / "workers.csv"


class TimeIsUp(Exception):
    pass


class Pool:
    """Workers that take calls in the order given, on a simulated clock."""

    def __init__(self, problem, workers, seed):
        self.problem, self.workers, self.seed = problem, workers, seed
        self.free, self.now, self.error = [0.0] * workers, 0.0, math.inf
        self.random = np.random.default_rng(seed)
        self.budget = int(workers * WALL_TIME / math.exp(SIGMA**2 / 2))  # if they never idle

    def submit(self, point):
        """Its value, and when it ends."""
        if self.now > WALL_TIME:
            raise TimeIsUp
        end = max(heapq.heappop(self.free), self.now) + self.random.lognormal(0, SIGMA)
        heapq.heappush(self.free, end)
        value = self.problem.objective(np.asarray(point, float))
        if end <= WALL_TIME:
            self.error = min(self.error, value - self.problem.optimum)
        return value, end

    def map(self, points):
        values, ends = zip(*map(self.submit, points), strict=True)
        self.now = max(ends)
        return list(values)


def ours(pool):
    """Its points do not depend on timing, so one process finds them."""
    step, ends = math.ceil(pool.workers / 4), []
    queue = math.ceil(2.75 * pool.workers / step) * step

    def objective(point):
        needed = max(len(ends) // step * step + step - queue, 0)
        pool.now = max(ends[:needed], default=0)
        value, end = pool.submit(point)
        ends.append(end)
        return value

    problem = jecga.Problem.from_python(objective, -5, 5, dim=pool.problem.dim)
    algorithm = jecga.preset("auto", parallel=pool.workers)
    jecga.run_batch(problem, [pool.seed], algorithm=algorithm, budget=pool.budget, cache=True)


def one_search_at_a_time(pool):
    problem = jecga.Problem.from_python(pool.map, -5, 5, dim=pool.problem.dim, batched=True)
    jecga.run_batch(problem, [pool.seed], budget=pool.budget, cache=True)


def optuna_sampler(name, pool):
    """Each worker that comes free is given a new trial at once."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options = {"constant_liar": True} if name == "TPESampler" else {}
    study = optuna.create_study(sampler=getattr(optuna.samplers, name)(seed=pool.seed, **options))
    running = []
    while True:
        while len(running) < pool.workers:
            trial = study.ask()
            point = [trial.suggest_float(f"x{i}", -5, 5) for i in range(pool.problem.dim)]
            value, end = pool.submit(point)
            heapq.heappush(running, (end, trial.number, value))
        pool.now, number, value = heapq.heappop(running)
        study.tell(number, value)


def pycma(pool):
    """With restarts, and a population that is at least the number of workers."""
    import cma

    size = max(4 + int(3 * np.log(pool.problem.dim)), pool.workers)
    for restart in itertools.count(1):
        options = {"popsize": size, "seed": 100 * pool.seed + restart, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(
            pool.random.uniform(-4, 4, pool.problem.dim), 2, options
        )
        while not strategy.stop():
            strategy.tell(points := strategy.ask(), pool.map(points))


def scipy_de(pool):
    from scipy.optimize import differential_evolution

    bounds, options = [(-5, 5)] * pool.problem.dim, {"updating": "deferred", "tol": 0}
    differential_evolution(
        lambda columns: pool.map(columns.T), bounds, rng=pool.seed, vectorized=True, **options
    )


OPTIMIZERS = {
    "workers=N": ours,
    "without parallel": one_search_at_a_time,
    "pycma": pycma,
    "scipy-de": scipy_de,
    "optuna-cma": functools.partial(optuna_sampler, "CmaEsSampler"),
    "optuna-tpe": functools.partial(optuna_sampler, "TPESampler"),
}


def stored():
    lines = FILE.read_text().splitlines() if FILE.exists() else []
    return {(row[0], *map(int, row[1:5])): float(row[5]) for row in list(csv.reader(lines))[1:]}


def race(optimizers, seeds):
    done, reached = stored(), defaultdict(list)
    settings = list(itertools.product((5, 10), (8, 32)))
    with open(FILE, "a", buffering=1) as file:
        if not file.tell():
            print("optimizer,dim,workers,function,seed,error", file=file)
        for name, setting, *own in itertools.product(optimizers, settings, range(1, 25), seeds):
            (dim, workers), (function, seed), case = setting, own, (name, *setting, *own)
            if case not in done:
                pool = Pool(make_problem(f"bbob/f{function}", dim, seed), workers, seed)
                with contextlib.suppress(TimeIsUp):
                    OPTIMIZERS[name](pool)
                print(*case, f"{pool.error:.3g}", sep=",", file=file)
                done[case] = float(f"{pool.error:.3g}")
            reached[name, setting].append(np.mean(done[case] <= LEVELS))
    print("| |", " | ".join(f"D = {dim}, {workers} workers" for dim, workers in settings), "|")
    for name in optimizers:
        print(f"| {name} |", " | ".join(f"{np.mean(reached[name, s]):.3f}" for s in settings), "|")


def busy(workers=8, median=0.3, budget=800):
    """From the start of the first call to the end of the last."""

    def simulator(x, folder):
        began, seconds = time.time(), np.random.lognormal(np.log(median), SIGMA)
        time.sleep(seconds)
        Path(folder, f"{began!r} {time.time()!r}").touch()
        return np.sum(x**2 - 10 * np.cos(2 * np.pi * x))

    with tempfile.TemporaryDirectory() as folder:
        problem = jecga.Problem.from_python(
            simulator, -4, 5, dim=5, args=(folder,), workers=workers
        )
        jecga.run_batch(problem, [0], budget=budget, cache=True)
        spans = np.array([path.name.split() for path in Path(folder).iterdir()], float)
    print(f"{workers} workers were {np.diff(spans).sum() / workers / np.ptp(spans):.0%} busy.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("action", choices=["busy", "race"])
    parser.add_argument("optimizers", nargs="*", default=list(OPTIMIZERS))
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.runs)
    busy() if given.action == "busy" else race(given.optimizers, seeds)
