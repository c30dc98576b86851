"""The tables of a sizing study's report."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jecga.studies._markup import Table
from jecga.studies._plan import Label
from jecga.studies._sizing import Bisection
from jecga.studies._statistics import fit_power_law


def sizes(found: Mapping[Label, list[Bisection]]) -> Table:
    rows = []
    for label, bisections in found.items():
        solved = np.array([b[:2] for b in bisections if b.population_size is not None])
        means = [f"{x:,.0f}" for x in solved.mean(axis=0)] if len(solved) else ["-", "-"]
        share = f"{len(solved)} of {len(bisections)}"
        rows.append([label.problem, label.algorithm, str(label.dim), *means, share])
    header = ["problem", "algorithm", "D", "population", "evaluations", "bisections"]
    return Table("Population sizes", "Means of the bisections that found a size.", header, rows, 2)


def power_laws(found: Mapping[Label, list[Bisection]]) -> Table:
    rows = []
    for (problem, algorithm), points in growth(found).items():
        if len(points) > 2 and len(set(points[:, 0])) > 1:
            laws = [fit_power_law(points[:, 0], points[:, i]) for i in (1, 2)]
            texts = [f"{law.exponent:.2f} ({law.low:.2f} to {law.high:.2f})" for law in laws]
            rows.append([problem, algorithm, *texts])
    caption = "The exponent of the growth with D, and its 95% confidence interval."
    return Table(
        "Power laws", caption, ["problem", "algorithm", "population", "evaluations"], rows, 2
    )


def growth(found: Mapping[Label, list[Bisection]]) -> dict[tuple[str, str], np.ndarray]:
    """For each problem and algorithm, rows of (D, population size, evaluations)."""
    series: dict[tuple[str, str], list[Any]] = {}
    for label, bisections in found.items():
        for bisection in itertools.filterfalse(lambda b: b.population_size is None, bisections):
            series.setdefault(label[::2], []).append((label.dim, *bisection[:2]))
    return {key: np.array(rows, float) for key, rows in series.items()}
