"""Traces in IOHprofiler's format, which IOHanalyzer and `iohinspector` read."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jecga._result import Result, errors_of, feasible_values
from jecga._store import files
from jecga.studies._plan import Label
from jecga.studies._store import slug
from jecga.studies._tables import distinct

_IOH_VERSION = "0.3.18"  # readers choose their parser by it


def write_traces(results: Mapping[Label, Result], folder: Path) -> None:
    """`raw_y` is the error, or the value if the optimum is unknown."""
    for stale in folder.glob("jecga-*"):
        shutil.rmtree(stale)
    numbers = {name: n for n, name in enumerate(distinct(label.problem for label in results), 1)}
    for problem, algorithm in distinct(label[::2] for label in results):
        home, stem = folder / f"jecga-{slug(algorithm)}", f"f{numbers[problem]}_{slug(problem)}"
        scenarios = []
        for label, result in results.items():
            if label[::2] != (problem, algorithm):
                continue
            path = f"data_{stem}/IOHprofiler_f{numbers[problem]}_DIM{label.dim}.dat"
            maximization = result.info["maximize"] and result.info["optimum"] is None
            traces = [_trace(result, run, maximization) for run in range(len(result.seeds))]
            blocks = ("".join(f"{at:.0f} {y:.17g}\n" for at, y in trace) for trace in traces)
            files.write_text(home / path, "".join(f"evaluations raw_y\n{b}" for b in blocks))
            runs = [
                {"instance": 1, "evals": int(spent), "best": _best(trace, point)}
                for trace, spent, point in zip(
                    traces, result.evaluations, result.best_solution, strict=True
                )
            ]
            scenarios.append({"dimension": label.dim, "path": path, "runs": runs})
        index = {
            "version": _IOH_VERSION,
            "suite": "jecga",
            "function_id": numbers[problem],
            "function_name": problem,
            "maximization": maximization,
            "algorithm": {"name": algorithm, "info": "jecga"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": scenarios,
        }
        files.write_text(home / f"IOHprofiler_{stem}.json", json.dumps(index))


def _trace(result: Result, run: int, maximization: bool) -> np.ndarray:
    """Rows of (evaluations, best so far): the checkpoints, and the moments levels were reached."""
    spent, sign = result.evaluations[run], -1 if maximization else 1
    at = np.r_[result.history.evaluations, spent, result.hits.evaluations[run]]
    values = np.r_[result.history.best_fitness[run], feasible_values(result)[run]]
    if result.info["optimum"] is not None:
        values = errors_of(result, values)
    losses = np.r_[sign * values, result.hits.errors]
    losses = np.where(np.isfinite(losses), losses, np.finfo(float).max)
    order = np.lexsort((losses, at))
    at, first = np.unique(at[order], return_index=True)
    losses = np.minimum.accumulate(losses[order][first])
    kept = (at <= spent) & (np.r_[True, np.diff(losses) < 0] | (at == spent))
    return np.c_[at, sign * losses][kept]


def _best(trace: np.ndarray, point: np.ndarray) -> dict[str, object]:
    first = np.argmax(trace[:, 1] == trace[-1, 1])
    return {"evals": int(trace[first, 0]), "y": float(trace[-1, 1]), "x": point.tolist()}
