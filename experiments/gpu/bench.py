"""Time jecga on a GPU, beside evosax's CMA-ES and this machine's CPU, and check its answers.

    python experiments/gpu/bench.py

It needs no installation, and ends within eight minutes: rows that do not fit are named and left
out. With no GPU, it runs a GPU's programs on the CPU at a small size.
"""

import argparse
import functools
import importlib.util
import itertools
import os
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

BEGAN = time.monotonic()
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from cases import PARALLEL, RINGING_BOUNDS, rastrigin, ringing  # noqa: E402
from scipy.stats import fisher_exact  # noqa: E402

import jecga  # noqa: E402

DIM, EVOSAX_POPULATION = 10, 128
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
# Shares of the time limit, after which no more work of that kind is begun.
COMPILING, CHECKING, TIMING, FITTING, PLACING = 0.45, 0.6, 0.75, 0.85, 0.9
ALGORITHMS = ["parallel", "sod", "fhh", "auto", "evosax"]
SIGNIFICANCE = 0.001
FAILED = []
TIMES = np.linspace(0, 1, 2000)


def five_waves(x):
    """A fit to 2,000 samples."""
    waves = sum(x[k] * jnp.sin(3 * x[k + 1] * TIMES) for k in range(0, DIM, 2))
    return jnp.mean((waves - np.sin(3 * TIMES) - 2 * np.sin(11 * TIMES)) ** 2)


PRESETS = {"parallel": PARALLEL}
OBJECTIVES = {"cheap": rastrigin, "costly": five_waves}
RUNS_PER_CORE = {"cheap": 32, "costly": 1}  # with more, a CPU's rate would stay the same


class Row(NamedTuple):
    objective: str
    algorithm: str
    width: int
    device: str
    budget: int

    def batch(self, runs=None, **options):
        return jecga.run_batch(
            jecga.Problem(OBJECTIVES[self.objective], -5.12, 5.12, dim=DIM),
            range(runs or self.width),
            algorithm=PRESETS.get(self.algorithm, self.algorithm),
            budget=self.budget,
            device=self.device,
            batch_size=1 if self.device == "cpu" else self.width,
            progress=False,
            **options,
        )

    def compile(self):
        """Its seconds."""
        began = time.monotonic()
        if self.algorithm == "evosax":
            evosax_program(self)
        else:
            self.batch(callback=lambda _: True)
        return time.monotonic() - began

    def rate(self, runs=None):
        """Evaluations a second."""
        began = time.perf_counter()
        if self.algorithm == "evosax":
            evosax_program(self)()
            spent = self.width * (self.budget // EVOSAX_POPULATION) * EVOSAX_POPULATION
        else:
            spent = self.batch(runs).evaluations.sum()
        return spent / (time.perf_counter() - began)

    @property
    def on_cpu(self):
        return self._replace(width=1, device="cpu")


@functools.cache
def evosax_program(row):
    from evosax.algorithms import CMA_ES

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        values = jax.vmap(OBJECTIVES[row.objective])(points)
        return strategy.tell(tell_key, points, values, state, params)[0], None

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), row.budget // EVOSAX_POPULATION + 2)
        mean = jax.random.uniform(keys[0], (DIM,), minval=-5.12, maxval=5.12)
        state = strategy.init(keys[1], mean, params)
        return jax.lax.scan(generation, state, keys[2:])[0].best_fitness

    strategy = CMA_ES(population_size=EVOSAX_POPULATION, solution=jnp.zeros(DIM))
    params, seeds = strategy.default_params, np.arange(row.width)
    program = jax.jit(jax.vmap(run)).lower(seeds).compile()
    return lambda: program(seeds).block_until_ready()


def say(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def elapsed():
    return time.monotonic() - BEGAN


def attempted(until, cells, work, *arguments):
    """Returns None after an error, such as a full memory, or if it is too late to begin.

    Either is reported in a row that starts with `cells`, and loses no other row.
    """
    if elapsed() > until:
        return say(*cells, "left out for lack of time")
    try:
        return work(*arguments)
    except Exception as error:
        FAILED.append(cells)
        return say(*cells, f"failed: {error!r:.300}")


def compiled(rows, until):
    """The seconds that each took, for those that could be begun in time. Nothing is timed yet."""

    def compile(row):
        if seconds := attempted(until, row[:4], row.compile):
            print(f"{elapsed():3.0f} s: compiled", *row[:4], file=sys.stderr, flush=True)
        return seconds

    with ThreadPoolExecutor(max(1, CORES // 2)) as pool:
        return {row: s for row, s in zip(rows, pool.map(compile, rows), strict=True) if s}


def successes(*results):
    """For each, the runs that end as low as the first one's median, and whether they are alike."""
    level = 1.01 * np.median(results[0].best_fitness) + 1e-6
    counts = [int(np.sum(result.best_fitness <= level)) for result in results]
    table = [[count, len(results[0].seeds) - count] for count in counts]
    return counts, fisher_exact(table).pvalue > SIGNIFICANCE


def checked(row):
    """Whether its runs succeed as the CPU's do, and a resumed batch as an unbroken one."""
    unbroken = row.batch()
    (on_cpu, on_gpu), alike = successes(row.on_cpu.batch(row.width), unbroken)
    with tempfile.TemporaryDirectory() as folder:
        halfway = row.batch(
            checkpoint=folder, callback=lambda p: p.evaluations.max() > row.budget / 2
        )
        resumed = row.batch(checkpoint=folder)
    same = np.all(resumed.best_solution == unbroken.best_solution, axis=1)
    # Only a real GPU may add in another order the second time.
    resumes = successes(unbroken, resumed)[1] if row.device == "gpu" else same.all()
    right = alike and resumes and "stopped" in halfway.status and "stopped" not in resumed.status
    say(row.algorithm, row.width, on_gpu, on_cpu, same.sum(), "right" if right else "WRONG")
    if not right:
        FAILED.append(row)


@functools.cache
def cpu_rate(row, runs):
    return attempted(np.inf, row[:4], row.rate, runs)


def timed(row, compile_seconds):
    rate, on_cpu = row.rate(), ("", "")
    runs = min(row.width, RUNS_PER_CORE[row.objective] * CORES)
    if row.on_cpu in compile_seconds and (cpu := cpu_rate(row.on_cpu, runs)):
        on_cpu = f"{cpu / 1e6:.3g}", f"{rate / cpu:.3g}"
    seconds = f"{compile_seconds[row]:.0f}", f"{row.width * row.budget / rate:.3g}"
    say(*row[:3], *seconds, f"{rate / 1e6:.3g}", *on_cpu)


def placed(row):
    """By the default rule, which also asks the compiler how many runs fit."""
    problem = jecga.Problem(OBJECTIVES[row.objective], -5.12, 5.12, dim=DIM)
    algorithm = PRESETS.get(row.algorithm, row.algorithm)
    options = {"algorithm": algorithm, "budget": row.budget, "progress": False}
    device = jecga.run_batch(problem, range(row.width), **options).info["device"]
    print(f"\nBy default, {row.width} {row.objective} runs of {row.algorithm} went to {device}.")


def timed_fits(device, count):
    random, times = np.random.default_rng(0), np.linspace(0, 10, 64)
    truth = random.uniform(*np.transpose(RINGING_BOUNDS), (count, len(RINGING_BOUNDS)))
    measured = np.asarray(ringing(times, *truth.T[..., None])) + random.normal(0, 0.1, (count, 64))
    began = time.perf_counter()
    found = jecga.fit(
        ringing, times, measured, RINGING_BOUNDS, sigma=0.1, compile=True, device=device
    )
    seconds, good = time.perf_counter() - began, np.mean(found.reduced_chi_square < 2)
    print(f"{count:,} fits took {seconds:.1f} s with compiling; {good:.1%} fit to the noise.")


def give_up():
    print("\nThe time limit came in the middle of a row: it and the rest are left out.", flush=True)
    os._exit(int(bool(FAILED)))


def parsed(gpu):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--algorithms", nargs="+", default=ALGORITHMS)
    parser.add_argument("--objectives", nargs="+", default=list(OBJECTIVES), choices=OBJECTIVES)
    # In the order of their interest, since the last may not fit.
    widths = [256, 4096, 1, 16] if gpu else [16, 1]
    parser.add_argument("--widths", nargs="+", type=int, default=widths)
    parser.add_argument("--budget", type=int, default=20_000 if gpu else 4000)
    parser.add_argument(
        "--fits", type=int, default=100_000 if gpu else 64, help="data sets for `fit`"
    )
    parser.add_argument("--seconds", type=float, default=470, help="the time limit")
    return parser.parse_args()


def main():
    gpu = jax.default_backend() == "gpu"
    arguments, device = parsed(gpu), "gpu" if gpu else "gpu-on-cpu"
    limit, algorithms = arguments.seconds, arguments.algorithms
    watchdog = threading.Timer(limit - elapsed(), give_up)
    watchdog.daemon = True
    watchdog.start()
    sys.stdout.reconfigure(line_buffering=True)  # a crash must lose no row that was measured
    jax.config.update("jax_enable_x64", True)  # for evosax
    card = jax.devices()[0].device_kind if gpu else "No GPU, so the CPU stands in for one"
    print(f"{card}. {CORES} CPU cores, JAX {jax.__version__}, float64, D = {DIM}.", flush=True)
    if "evosax" in algorithms and importlib.util.find_spec("evosax") is None:
        print("evosax is not installed, so its rows are left out.")
        algorithms = [name for name in algorithms if name != "evosax"]
    crossed = itertools.product(arguments.widths, arguments.objectives, algorithms)
    rows = [
        Row(objective, name, width, device, arguments.budget) for width, objective, name in crossed
    ]
    needs = {row: [row] if row.algorithm == "evosax" else [row.on_cpu, row] for row in rows}
    seconds = compiled(list(dict.fromkeys(itertools.chain(*needs.values()))), COMPILING * limit)
    ready = [row for row in rows if row in seconds]

    print("\n| algorithm | runs | successes | on the CPU | identical when resumed | verdict |")
    say(*["---"] * 6)
    for row in ready[: len(algorithms)]:
        if row.algorithm != "evosax":
            attempted(CHECKING * limit, row[1:3], checked, row)

    print(f"\nRuns of {arguments.budget:,} evaluations. Rates are in millions a second.\n")
    say("objective", "algorithm", "runs", "compile (s)", "run (s)", "rate", "CPU's rate", "ratio")
    say(*["---"] * 8)
    for row in ready:
        attempted(TIMING * limit, row[:3], timed, row, seconds)

    print()
    # Each call compiles, so a batch half as large is timed too.
    for count in filter(None, [arguments.fits // 2, arguments.fits]):
        attempted(FITTING * limit, [f"{count:,} fits"], timed_fits, device, count)
    if ours := [row for row in ready if row.algorithm != "evosax"]:
        widest = max(ours, key=lambda row: row.width)
        attempted(PLACING * limit, ["the default device"], placed, widest)
    sys.exit("Some rows failed or are wrong: see above." if FAILED else None)


if __name__ == "__main__":
    main()
