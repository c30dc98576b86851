"""`auto` against the real peers. Needs `pip install ".[peers]"`.

    python experiments/peers/compare.py run cec10 auto pycma --runs 25
    python experiments/peers/compare.py table cec10 --runs 25

Rows go to results/compare-SUITE.csv as they finish, and a second call computes only what is
missing. `seconds` is wall time on all cores, shared out over the runs, compiling included.
"""

import argparse
import csv
import functools
import multiprocessing
import os
import time
from collections import defaultdict
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the peers run one process to a core
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
from peers import PEERS, TARGET, Score, run_peer
from scipy.stats import rankdata

import jecga
from jecga import problems

RESULTS = Path(__file__).parent / "results"
COLUMNS = "problem", "optimizer", "seed", "error", "evaluations", "seconds"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

# suite: (its problems, the dimension, evaluations for each variable)
SUITES = {
    "cec10": ([f"cec2005/f{n}" for n in range(1, 26)], 10, 10_000),
    "cec30": ([f"cec2005/f{n}" for n in range(1, 15)], 30, 10_000),
    "cec10-short": ([f"cec2005/f{n}" for n in range(1, 26)], 10, 100),
    "bbob5": ([f"bbob/f{n}" for n in range(1, 25)], 5, 10_000),
    "bbob20": ([f"bbob/f{n}" for n in range(1, 25)], 20, 2_000),
    "rdp30": (["rdp"], 30, 10_000),
}


@functools.cache  # so that each process compiles it once
def built_in(name: str, dim: int) -> jecga.Problem:
    return problems.rdp(dim, shuffle=2026) if name == "rdp" else problems.get(name, dim)


def make_problem(name: str, dim: int, seed: int) -> jecga.Problem:
    if not name.startswith("bbob"):
        return built_in(name, dim)
    import ioh

    function = ioh.get_problem(int(name.removeprefix("bbob/f")), seed + 1, dim)
    return jecga.Problem.from_python(
        function, -5, 5, dim=dim, batched=True, optimum=function.optimum.y, accuracy=1e-6
    )


def one_run(job: tuple[str, str, str, int]) -> tuple:
    suite, name, optimizer, seed = job
    _, dim, share = SUITES[suite]
    began = time.perf_counter()
    problem = make_problem(name, dim, seed)
    if optimizer in PEERS:
        with jax.enable_x64(True):
            score = Score(problem, share * dim, seed, on_host=name.startswith("bbob"))
            run_peer(optimizer, score, seed)
        error, evaluations = score.error, score.evaluations
    else:
        result = jecga.run_batch(
            problem, [seed], algorithm=optimizer, budget=share * dim, target=TARGET
        )
        error, evaluations = result.error[0], result.evaluations[0]
    return name, optimizer, seed, error, evaluations, (time.perf_counter() - began) / CORES


def batched_runs(suite: str, optimizer: str, seeds: dict[str, list[int]]):
    _, dim, share = SUITES[suite]
    for name, wanted in seeds.items():
        began = time.perf_counter()
        result = jecga.run_batch(
            make_problem(name, dim, 0),
            wanted,
            algorithm=optimizer,
            budget=share * dim,
            target=TARGET,
        )
        seconds = (time.perf_counter() - began) / len(wanted)
        for row in zip(wanted, result.error, result.evaluations, strict=True):
            yield name, optimizer, *row, seconds


def pin_to_a_core(cores) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[cores.get()]})


def pooled_runs(suite: str, optimizer: str, seeds: dict[str, list[int]]):
    jobs = [(suite, name, optimizer, seed) for name, wanted in seeds.items() for seed in wanted]
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for core in range(CORES):
        cores.put(core)
    with context.Pool(CORES, pin_to_a_core, (cores,)) as pool:
        yield from pool.imap_unordered(one_run, sorted(jobs, key=lambda job: job[-1]))


def read_rows(suite: str) -> list[dict[str, str]]:
    path = RESULTS / f"compare-{suite}.csv"
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def run(suite: str, optimizers: list[str], runs: int) -> None:
    rows = read_rows(suite)
    done = {(row["problem"], row["optimizer"], int(row["seed"])) for row in rows}
    with open(RESULTS / f"compare-{suite}.csv", "a", buffering=1) as file:
        if not file.tell():
            print(*COLUMNS, sep=",", file=file)
        for optimizer in optimizers:
            seeds = {
                name: missing
                for name in SUITES[suite][0]
                if (missing := [s for s in range(runs) if (name, optimizer, s) not in done])
            }
            pooled = optimizer in PEERS or suite.startswith("bbob")
            for *head, error, evaluations, seconds in (pooled_runs if pooled else batched_runs)(
                suite, optimizer, seeds
            ):
                print(*head, f"{error:.6g}", evaluations, f"{seconds:.3f}", sep=",", file=file)


def table(suite: str, runs: int) -> str:
    """Of those with so many runs: their median errors, with the successful runs in brackets."""
    names, dim, _ = SUITES[suite]
    errors, seconds = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    rows = read_rows(suite)
    enough = {row["optimizer"] for row in rows if int(row["seed"]) == runs - 1}
    for row in (row for row in rows if row["optimizer"] in enough and int(row["seed"]) < runs):
        errors[row["optimizer"]][row["problem"]].append(float(row["error"]))
        seconds[row["optimizer"]].append(float(row["seconds"]))
    order = sorted(errors, key=lambda optimizer: optimizer in PEERS)
    levels = [make_problem(name, dim, 0).accuracy for name in names]
    medians = np.array([[np.median(errors[o][name]) for o in order] for name in names])
    # Three digits, as printed: ranks should not hang on rounding errors.
    medians = np.vectorize(lambda x: float(f"{x:.3g}") * (x > TARGET))(medians)
    wins = np.array(
        [
            [np.sum(np.array(errors[o][name]) <= level) for o in order]
            for name, level in zip(names, levels, strict=True)
        ]
    )
    rows = [["", *order], ["---"] * (len(order) + 1)]
    for name, median, won in zip(names, medians, wins, strict=True):
        rows.append(
            [name.split("/")[-1], *(f"{m:g} ({w})" for m, w in zip(median, won, strict=True))]
        )
    totals = [len(seconds[o]) for o in order]
    rows += [
        ["runs of each", *(f"{total / len(names):g}" for total in totals)],
        ["functions solved", *map(str, (wins > 0).sum(axis=0))],
        [
            "successes",
            *(f"{w} ({w / n:.0%})" for w, n in zip(wins.sum(axis=0), totals, strict=True)),
        ],
        ["mean rank of the median", *(f"{r:.2f}" for r in rankdata(medians, axis=1).mean(axis=0))],
        ["wall seconds a run", *(f"{np.mean(seconds[o]):.2f}" for o in order)],
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("action", choices=["run", "table"])
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("optimizers", nargs="*", default=["auto", *PEERS])
    parser.add_argument("--runs", type=int, default=25)
    arguments = parser.parse_args()
    if arguments.action == "run":
        run(arguments.suite, arguments.optimizers, arguments.runs)
    print(table(arguments.suite, arguments.runs))
