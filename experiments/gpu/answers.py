"""Run the cases of counts.py on a GPU and on the CPU, and compare their answers.

    python experiments/gpu/answers.py [sod/constraints auto/named ...]

Each case has a process of its own, and several share the GPU, so nothing is timed. A case that
needs a package which is not installed is named and left out.
"""

import argparse
import os
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import jax
import numpy as np
from cases import CASES, in_own_process
from scipy.stats import mannwhitneyu

import jecga

RUNS, BUDGET, SIGNIFICANCE = 32, 4000, 1e-4
BATCHES = [name for name, case in CASES.items() if not case.ask_tell and name != "fit"]


def has_data_sets(name):
    return "data-sets" in name


def broken_promises(name, problem, result, budget):
    """Each best point is evaluated again, by the CPU."""
    points = result.best_solution
    kept = {
        "budget": np.all(result.evaluations <= budget),
        "bounds": np.all((problem.lower - 1e-6 <= points) & (points <= problem.upper + 1e-6)),
    }
    if not problem.noise and not has_data_sets(name):
        with jax.default_device("cpu"):
            again = problem.evaluate(points)
        tolerance = 1e-3 if CASES[name].precision == "float32" else 1e-8
        kept["value"] = np.allclose(result.best_fitness, again, tolerance, tolerance)
    return [promise for promise, holds in kept.items() if not holds]


def compared(name):
    """The cells of its row, of which the last is the verdict."""
    case = CASES[name]
    problem, budget = case.problem(), case.budget or BUDGET
    runs = case.width if has_data_sets(name) else min(case.width, RUNS)
    options = {"algorithm": case.algorithm, "budget": budget, "precision": case.precision}
    device = "gpu" if jax.default_backend() == "gpu" else "gpu-on-cpu"
    gpu, cpu = (
        jecga.run_batch(problem, range(runs), progress=False, **options, **where)
        for where in ({"device": device, "batch_size": runs}, {"device": "cpu"})
    )
    faults = broken_promises(name, problem, gpu, budget)
    values = [np.round(result.best_fitness, 6) for result in (gpu, cpu)]
    if mannwhitneyu(*values).pvalue < SIGNIFICANCE:
        faults.append("other values")
    if mannwhitneyu(gpu.feasible, cpu.feasible).pvalue < SIGNIFICANCE:
        faults.append("other feasibility")
    medians = [f"{np.median(each):.6g}" for each in values]
    return runs, *medians, f"WRONG: {', '.join(faults)}" if faults else "right"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(BATCHES)}")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count(), 16), help="at once")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(BATCHES):
        parser.error(f"no such case: {', '.join(unknown)}. --help lists them.")
    print("| case | runs | median | on the CPU | verdict |\n| --- | ---: | ---: | ---: | --- |")
    verdicts = []
    with ThreadPoolExecutor(arguments.jobs) as pool:
        names = {pool.submit(in_own_process, compared, n): n for n in arguments.cases or BATCHES}
        for future in as_completed(names):
            error = future.exception()
            if isinstance(error, ModuleNotFoundError):
                print(f"| {names[future]} | | | | left out: {error.name} is not installed |")
                continue
            cells = ["", "", "", f"failed: {error!r:.500}"] if error else future.result()
            print("|", " | ".join(map(str, (names[future], *cells))), "|", flush=True)
            verdicts.append(cells[-1])
    sys.exit(None if set(verdicts) <= {"right"} else "Some cases failed or are wrong: see above.")


if __name__ == "__main__":
    main()
