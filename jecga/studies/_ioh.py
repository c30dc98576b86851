"""Traces in IOHprofiler's format, which IOHanalyzer and `iohinspector` read."""

import json
import shutil
from pathlib import Path

import numpy as np
from jaxtyping import Float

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
            trace = _trace(result, run, -1 if maximization else 1)
            lines += "evaluations raw_y\n", *(f"{at:.0f} {y:.17g}\n" for at, y in trace)
            at, y = trace[np.argmax(trace[:, 1] == trace[-1, 1])]
            best = {"evals": int(at), "y": y, "x": point}
            runs.append({"instance": 1, "evals": int(result.evaluations[run]), "best": best})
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


def _trace(result: Result, run: int, sign: int) -> Float[np.ndarray, "rows 2"]:
    """Return rows of (evaluations, best so far) for one run, from its history and its hits.

    `sign` is -1 if larger values are better.
    """
    spent = result.evaluations[run]
    at = np.r_[result.history.evaluations, spent, result.hits.evaluations[run]]
    values = np.r_[result.history.best_fitness[run], result.best_fitness[run]]
    losses = errors_of(result, values) if has_optimum(result) else sign * values
    losses = np.r_[np.where(np.isfinite(losses), losses, np.finfo(float).max), result.hits.errors]
    order = np.lexsort((losses, at))
    at, first = np.unique(at[order], return_index=True)
    losses = np.minimum.accumulate(losses[order][first])
    kept = (at < spent) & (np.diff(losses, prepend=np.inf) < 0) | (at == spent)
    return np.c_[at, sign * losses][kept]
