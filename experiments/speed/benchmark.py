"""Speed and memory, on Linux. Needs `pip install ".[peers]"`, and an otherwise idle machine.

    benchmark.py [speed] [rows] [costly] [python] [wait] [minimize] [growth]

Each measurement has a process of its own, pinned to its cores, with no compilation cache unless
one is named. Each part prints its table for docs/performance.md, and writes it to out/.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measurements import BUDGET, DIM, POPULATION, ROUNDS, RUNS

HERE = Path(__file__).parent
OUT = HERE.parent.parent / "out"


def in_process(function, cores, **arguments):
    """What that function of measurements.py returns, and the peak memory in GB."""
    command = sys.executable, HERE / "measurements.py", function, str(cores), json.dumps(arguments)
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, env=environment)).values()


def measure(function, cores, **arguments):
    return next(iter(in_process(function, cores, **arguments)))


def speed():
    cases = {
        "evosax CMA-ES, one core": ("evosax_cma_es", 1, {}),
        "`auto`, one core": ("batches", 1, {"name": "auto"}),
        "`sod`, one core": ("batches", 1, {"name": "sod"}),
        "`auto`, two cores": ("batches", 2, {"name": "auto"}),
        "`sod`, two cores": ("batches", 2, {"name": "sod"}),
        "`auto`, one core, `batch_size=32`": (
            "batches",
            1,
            {"name": "auto", "width": 32, "rounds": 1},
        ),
        "evosax CMA-ES, one core, width 32": ("evosax_cma_es", 1, {"width": 32}),
        "`parallel=128`, one core": ("batches", 1, {"name": "auto", "parallel": 128}),
        "`parallel=128`, one core, `batch_size=32`": (
            "batches",
            1,
            {"name": "auto", "parallel": 128, "width": 32},
        ),
        "the objective alone, one core": ("objective_alone", 1, {}),
    }
    # The cases take turns, so that a slow spell of the machine hits them all.
    rounds = [
        {name: measure(what, cores, **options) for name, (what, cores, options) in cases.items()}
        for _ in range(2)
    ]
    header = "compile (s)", "run (s): fastest; median", "million evaluations a second"
    yield "", *header, "against evosax"
    reference = None
    for name in cases:
        samples = [seconds for row in rounds for seconds in row[name]["samples"]]
        seconds = np.array([min(samples), np.median(samples)])
        reference = seconds if reference is None else reference
        columns = seconds, RUNS * BUDGET / seconds / 1e6, reference / seconds
        compiling = min(row[name]["compile_seconds"] for row in rounds)
        yield name, f"{compiling:.1f}", *("{:.2f}; {:.2f}".format(*pair) for pair in columns)


def rows():
    """Counts, so the machine need not be idle. Runs reach the targets at very different times."""
    yield "", "width", "rows for each evaluation", "with a target", "calls in sequence"
    for name, target in ("auto", 1e-8), ("sod", 8):
        for width, runs in (1, 8), (32, 32), (256, 256):
            case = {"name": name, "width": width, "runs": runs}
            whole, early = (measure("rows_computed", 2, **case, target=t) for t in (None, target))
            figures = f"{whole['rows']:.2f}", f"{early['rows']:.2f}", f"{whole['calls']:,.0f}"
            yield f"`{name}`", str(width), *figures


def costly():
    widths = 1, 32
    yield (
        "objective",
        "alone (microseconds a point)",
        *(f"times that, at width {w}" for w in widths),
    )
    for kind in "fit", "simulator":
        each = measure("costly", 1, kind=kind, widths=widths)
        ratios = ("; ".join(f"{r:.2f}" for r in sorted(each[str(width)])) for width in widths)
        yield kind, f"{each['alone']:.1f}", *ratios


def python():
    yield "", "cores", "own microseconds an evaluation: fastest; median", "against jSO"
    for cores in 1, 2:
        reference = None
        for name, samples in measure("own_time", cores).items():
            own = np.array([min(samples), np.median(samples)])
            reference = own if reference is None else reference
            yield (
                name,
                str(cores),
                *("{:.2f}; {:.2f}".format(*pair) for pair in (own, own / reference)),
            )


def wait():
    def seconds(cache, words, status):
        began = time.perf_counter()
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        command = [sys.executable, "-m", "jecga", *words.split()]
        ended = subprocess.run(command, env=environment, capture_output=True, text=True)
        if ended.returncode != status:
            sys.exit(f"jecga {words} ended with {ended.returncode}: {ended.stderr}")
        return time.perf_counter() - began

    def cold_and_warm(*command):
        with tempfile.TemporaryDirectory() as cache:
            return [seconds(cache, *command) for _ in range(2)]

    main_job, refused = "run cec2005/f9 --dim 10 --runs 25", 2
    commands = {
        main_job: 0,
        f"{main_job} --algorithm sod": 0,
        "--help": 0,
        "run sphere --runs 2e6": refused,
        "run sphere --dim 100 -a sod --set population_size=1e6": refused,
    }
    yield "command", "cold (s): median; slowest", "warm cache (s): median; slowest"
    for words, status in commands.items():
        samples = np.transpose([cold_and_warm(words, status) for _ in range(ROUNDS)])
        name = f"`jecga {words}`{' (refused)' * (status == refused)}"
        yield name, *(f"{np.median(row):.1f}; {row.max():.1f}" for row in samples)


def minimize():
    """Whole processes, each with a function that no earlier one had."""

    def measured(cache, solver, closures=1, megabytes=0):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        words = solver, closures, megabytes, time.time() % 1
        began = time.perf_counter()
        command = [sys.executable, HERE / "users_script.py", *map(str, words)]
        gigabytes = float(subprocess.check_output(command, env=environment))
        return time.perf_counter() - began, gigabytes

    cases = {
        "the first call ever": {},
        "after an edit": {},
        "twelve closures in a loop": {"closures": 12},
        "a closure over 100 MB": {"megabytes": 100},
    }
    samples = {name: [] for name in cases}
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            for name, options in cases.items():
                samples[name].append(
                    [measured(cache, who, **options) for who in ("jecga", "scipy")]
                )
    yield "", "`minimize` (s)", "SciPy (s)", "ratio", "our peak memory (GB)"
    for name, rounds in samples.items():
        (ours, our_peak), (theirs, _) = np.median(rounds, axis=0)
        ratio = f"{ours / theirs:.2f}"
        yield name, f"{ours:.2f}", f"{theirs:.2f}", ratio, f"{our_peak:.2f}"


def growth():
    """Larger populations get the usual 400 generations."""
    cases = {
        "auto": [{}, {"runs": 1_000}, {"runs": 8, "budget": 1_000_000}, {"runs": 4, "dim": 100}],
        "sod": [
            {},
            {"runs": 1_000},
            {"runs": 16, "budget": 1_000_000},
            {"runs": 16, "budget": 1_000_000, "population_size": 2_500},
            {"runs": 2, "budget": 10_000_000, "population_size": 25_000},
            {"runs": 8, "dim": 100},
            {"runs": 2, "budget": 1_000_000, "population_size": 25_000, "dim": 100},
        ],
    }
    header = "run (s)", "microseconds an evaluation", "against the first", "peak memory (GB)"
    yield "algorithm", "runs", "budget", "population", "D", *header
    for name, changes in cases.items():
        usual = None
        for change in changes:
            case = {"runs": RUNS, "budget": BUDGET, "dim": DIM} | change
            row, gigabytes = in_process("batches", 2, name=name, rounds=1, **case)
            (seconds,) = row["samples"]
            each = 1e6 * seconds / case["runs"] / case["budget"]
            usual = usual or each
            population = "" if name == "auto" else f"{case.get('population_size', POPULATION):,}"
            sizes = f"{case['runs']:,}", f"{case['budget']:,}", population, str(case["dim"])
            figures = each, each / usual, gigabytes
            yield name, *sizes, f"{seconds:.1f}", *(f"{x:.2f}" for x in figures)


def report(part):
    OUT.mkdir(exist_ok=True)
    with open(OUT / f"benchmark-{part.__name__}.md", "w", buffering=1) as file:
        for index, row in enumerate(part()):
            for cells in [row, ["---"] * len(row)] if index == 0 else [row]:
                for stream in (file, sys.stdout):
                    print(f"| {' | '.join(cells)} |", file=stream, flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, rows, costly, python, wait, minimize, growth)}
    if set(sys.argv[1:]) <= set(parts):
        for name in sys.argv[1:] or parts:
            report(parts[name])
    else:
        sys.exit(__doc__)
