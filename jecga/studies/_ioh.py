"""Traces in IOHprofiler's format, which IOHanalyzer and `iohinspector` read."""

import json
import shutil
from pathlib import Path

import numpy as np

from jecga._result import Result, errors_of, has_optimum
from jecga._store import files
from jecga.studies._statistics import Results
from jecga.studies._store import slug

_IOH_VERSION = "0.3.18"  # readers choose their parser by it


def write_traces(results: Results, folder: Path) -> None:
    """Write an index and a file of traces for each cell, in place of any older ones.

    In the traces, `raw_y` is the error, or the value if the optimum is unknown.
    """
    for stale in folder.glob("jecga-*"):
        shutil.rmtree(stale)
    numbers: dict[str, int] = {}
    for (problem, dim, algorithm), result in results.items():
        number = numbers.setdefault(problem, len(numbers) + 1)
        home, stem = folder / f"jecga-{slug(algorithm)}", f"f{number}_{slug(problem)}"
        path = f"data_{stem}/IOHprofiler_f{number}_DIM{dim}.dat"
        maximization = result.info["maximize"] and not has_optimum(result)
        lines, runs = list[str](), []
        for run, point in enumerate(result.best_solution.tolist()):
            trace, spent = _improvements(result, run, maximization), int(result.evaluations[run])
            last = max(trace)
            trace[spent] = trace[last]
            lines += "evaluations raw_y\n", *(f"{at:.0f} {y:.17g}\n" for at, y in trace.items())
            best = {"evals": int(last), "y": trace[last], "x": point}
            runs.append({"instance": 1, "evals": spent, "best": best})
        index = {
            "version": _IOH_VERSION,
            "suite": "jecga",
            "function_id": number,
            "function_name": problem,
            "maximization": maximization,
            "algorithm": {"name": algorithm, "info": "jecga"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": [{"dimension": dim, "path": path, "runs": runs}],
        }
        files.write_text(home / path, "".join(lines))
        files.write_text(home / f"IOHprofiler_{stem}_DIM{dim}.json", json.dumps(index))


def _improvements(result: Result, run: int, maximization: bool) -> dict[float, float]:
    """Return one run's `raw_y` at each evaluation by which its history or hits show a gain."""
    spent, sign = result.evaluations[run], -1 if maximization else 1
    moments = np.r_[result.history.evaluations, spent, result.hits.evaluations[run]]
    values = np.r_[result.history.best_fitness[run], result.best_fitness[run]]
    losses = errors_of(result, values) if has_optimum(result) else sign * values
    losses = np.where(np.isfinite(losses), losses, np.finfo(float).max)  # JSON has no infinity
    trace, best = {}, np.inf
    for at, loss in sorted(zip(moments, [*losses, *result.hits.errors], strict=True)):
        if at <= spent and loss < best:
            trace[at], best = sign * loss, loss
    return trace
