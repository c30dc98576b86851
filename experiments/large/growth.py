"""`auto` on generated problems with many variables. On Linux, with an otherwise idle machine.

    python experiments/large/growth.py [blocks] [parallel] [time] [hidden]

`blocks`: the groups found, and the evaluations to an error of 1e-8.
`parallel`: the same with `parallel=256`, in steps.
`time`: the optimizer's own time and memory, each case in a process on one core.
`hidden`: problems whose groups no probe can see. The last two need the peers of large_peers.py.
"""

import functools
import multiprocessing
import os
import resource
import sys
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax.numpy as jnp
import numpy as np
from large_peers import PEERS
from structured import blocks

import jecga

_TIMED_EVALUATIONS = 100  # for each variable
_RUNS = 3


def solving():
    yield "variables", "runs with every group exact", "runs at 1e-8", "evaluations / D"
    for dim in 200, 1000:
        exact, solved, costs = 0, 0, []
        for instance in range(_RUNS):
            problem, groups = blocks(dim, 100 + instance)
            result = jecga.run_batch(problem, range(2), budget=1500 * dim, target=1e-8)
            exact += sum(found == groups for found in result.linkage)
            solved += np.sum(result.status == "target")
            costs += list(result.evaluations / dim)
        runs = len(costs)
        yield (
            dim,
            f"{exact} of {runs}",
            f"{solved} of {runs}",
            f"{min(costs):.0f} to {max(costs):.0f}",
        )


def in_parallel(dim=1000, width=256):
    yield "instance", "every group exact", "steps to 1e-8"
    for instance in range(_RUNS):
        problem, groups = blocks(dim, 100 + instance)
        options = {"algorithm": jecga.preset("auto", parallel=width), "target": 1e-8}
        result = jecga.run_batch(problem, [0], budget=10_000 * width, **options)
        steps = (
            f"{result.evaluations[0] // width:,}" if result.status[0] == "target" else "not reached"
        )
        yield instance, result.linkage[0] == groups, steps


def running_sums(x, xp=jnp):
    """Schwefel's problem 1.2, in which all variables interact."""
    return xp.sum(xp.cumsum(x - 1, axis=-1) ** 2, axis=-1)


class Clocked:
    """A NumPy objective that knows its own time."""

    seconds = 0.0

    def __call__(self, points):
        began = time.perf_counter()
        values = running_sums(points, np)
        self.seconds += time.perf_counter() - began
        return values


def timed(case, dim):
    """Microseconds for each evaluation, and the peak memory in GB. Compiling is left out."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    budget, objective = _TIMED_EVALUATIONS * dim, Clocked()
    if case in PEERS:
        work = functools.partial(PEERS[case], objective, 5.0, dim, seed=0)
    else:
        problem = {
            "small groups": lambda: blocks(dim)[0],
            "one group": lambda: jecga.Problem(running_sums, -5, 5, dim=dim),
            "one group, `from_python`": lambda: jecga.Problem.from_python(
                objective, -5, 5, dim=dim, batched=True
            ),
        }[case]()

        def work(budget):
            # The first part of a run that has the default budget.
            result = jecga.run_batch(
                problem, [0], callback=lambda now: bool(now.evaluations[0] >= budget)
            )
            return result.evaluations[0]

    work(budget=100)
    objective.seconds, began = 0.0, time.perf_counter()
    evaluations = work(budget=budget) or budget
    seconds = time.perf_counter() - began - objective.seconds
    return 1e6 * seconds / evaluations, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def own_time():
    yield "", "variables", "microseconds an evaluation", "peak memory (GB)"
    cases = [(case, dim) for case in ("small groups", "one group") for dim in (1000, 10_000)]
    for case, dim in [*cases, ("one group, `from_python`", 1000), ("LM-MA-ES", 1000)]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            microseconds, memory = pool.apply(timed, (case, dim))
        yield case, dim, f"{microseconds:.0f}", f"{memory:.1f}"


def hidden(dim=200, budget=100_000):
    """Median errors without the noise, of the point that each optimizer saw as its best."""
    weights, centre = np.geomspace(1, 1e6, dim), np.random.default_rng(0).uniform(-4, 4, dim)
    total = centre.sum()

    def ellipsoid(x):
        return (x - centre) ** 2 @ weights

    def balanced(x):
        return x + (total - x.sum()) / dim

    cases = {
        "under a root": lambda x, _: np.sqrt(ellipsoid(x)),
        "under a logarithm": lambda x, _: np.log1p(ellipsoid(x)),
        "after a repair": lambda x, _: ellipsoid(balanced(x)),
        "with 1% noise, declared": lambda x, random: ellipsoid(x) * (1 + 0.01 * random.normal()),
    }

    def auto(objective, reach, dim, budget, seed):
        problem = jecga.Problem.from_python(
            objective, -reach, reach, dim=dim, noise=objective.noise
        )
        jecga.run_batch(problem, [seed], budget=budget)

    def error(optimizer, name, seed):
        random, best = np.random.default_rng(seed), [np.inf, None]

        def objective(x):
            if (value := cases[name](x, random)) < best[0]:
                best[:] = value, x.copy()
            return value

        objective.noise = "noise" in name
        optimizer(objective, 5.0, dim, budget, seed)
        return ellipsoid(balanced(best[1]) if "repair" in name else best[1])

    optimizers = {"auto": auto} | {name: PEERS[name] for name in ("diagonal-pycma", "LM-MA-ES")}
    yield "", *optimizers
    for name in cases:
        errors = [
            [error(each, name, seed) for seed in range(_RUNS)] for each in optimizers.values()
        ]
        yield name, *(f"{median:.2g}" for median in np.median(errors, axis=1))


if __name__ == "__main__":
    parts = {"blocks": solving, "parallel": in_parallel, "time": own_time, "hidden": hidden}
    for part in sys.argv[1:] or parts:
        for number, row in enumerate(parts[part]()):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if number == 0:
                print("| --- " * len(row) + "|")
        print()
