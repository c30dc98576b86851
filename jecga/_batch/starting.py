"""The points that a user gives to start from, and any values that they are known to have."""

import csv
import io
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga import _files
from jecga._calls.columns import Columns, number_in
from jecga._checks import InputError, shown
from jecga._problem import Problem, as_points, columns_of, constraint_counts, definition
from jecga._run.limits import Limits
from jecga._run.task import Known
from jecga._tables import read_text
from jecga._user.values import given_numbers

_TOLD = 128  # of the known points, the best so many: as many as the largest model holds
_ROUNDING = 1e-9  # of the range, by which a value that was printed may lie outside it


class Starts(NamedTuple):
    points: Float[np.ndarray, "n D"]
    answers: Float[np.ndarray, "n C"] | None = None  # if they are known; then the best come first

    def for_task(self, real: Any) -> tuple[Float[np.ndarray, "M D"], Known | None]:
        if self.answers is None:
            return self.points.astype(real), None
        rows, count = np.arange(_TOLD) % len(self.points), min(len(self.points), _TOLD)
        with np.errstate(over="ignore"):
            answers = self.answers[rows].astype(real)
        answers = answers[:, 0] if answers.shape[1] == 1 else answers
        return self.points[rows].astype(real), Known._make([answers, np.int32(count)])


def checked_starts(problem: Problem, initial: Any, values: Any) -> Starts | None:
    if isinstance(initial, str | os.PathLike):
        if values is not None:
            raise InputError(f"initial={initial} has its own values: leave out initial_values.")
        return _ranked(problem, *read_log(Path(initial), problem))
    if initial is None:
        if values is not None:
            raise InputError("initial_values needs the points that have them: give initial= too.")
        return None
    points = _checked_points(initial, problem)
    if values is None:
        return Starts(points)
    answers = np.asarray(given_numbers("initial_values", values), float)
    shape = len(points), 1 + sum(constraint_counts(problem))
    if answers.shape != shape and (answers.size != np.prod(shape) or 1 not in shape):
        each = "a value" if shape[1] == 1 else "a row of the value, inequalities and equalities"
        raise InputError(
            f"initial_values has shape {answers.shape}: give {each} for each of the {len(points)} "
            f"points, which makes shape {shape[: 1 + (shape[1] > 1)]}."
        )
    return _ranked(problem, points, answers.reshape(shape))


def read_log(
    path: Path, problem: Problem
) -> tuple[Float[np.ndarray, "n D"], Float[np.ndarray, "n C"]]:
    """Any table with a log's columns for the variables and values will do."""
    _files.check_exists(path, "log")
    columns = columns_of(problem)
    table = list(_rows(path, columns))
    dim, margin = problem.dim, _ROUNDING * (problem.start[1] - problem.start[0])
    points, answers = np.hsplit(np.reshape(table, (len(table), dim + len(columns.answers))), [dim])
    inside = np.all((points >= problem.lower - margin) & (points <= problem.upper + margin), axis=1)
    if not inside.any():
        raise InputError(
            f"{path} has no row within the problem's bounds and choices: give another log, or "
            "leave out initial."
        )
    if not inside.all():
        warnings.warn(
            f"{np.sum(~inside)} of the {len(inside)} rows of {path} are outside the problem's "
            "bounds or choices, and were left out.",
            stacklevel=5,
        )
    return points[inside].clip(problem.lower, problem.upper), answers[inside]


def _rows(path: Path, columns: Columns) -> Iterator[list[float]]:
    text = read_text(path)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
    try:
        rows = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}): give one that log= wrote.") from None
    header = [cell.strip() for cell in rows[0][1]] if rows else []
    wanted, dim = [*columns.variables, *columns.answers], len(columns.variables)
    if missing := [name for name in wanted if header.count(name) != 1]:
        raise InputError(
            f"{path} needs one column named {missing[0]!r}, and has {shown(header)}: give a log "
            "of a problem with the same variables and constraints."
        )
    if "error" in header and (others := set(header[3:-2]) - set(wanted)) and header[0] == "run":
        raise InputError(
            f"{path} has a column {min(others)!r} that this problem lacks, so its values are those "
            "of another problem. If they still hold, delete that column."
        )
    if not text.endswith(("\n", "\r")) and len(rows[-1][1]) < len(header):
        rows.pop()  # cut short by a kill
    places = [header.index(name) for name in wanted]
    for line, row in rows[1:]:
        try:
            if len(row) > len(header):
                raise ValueError(f"it has {len(row)} cells for {len(header)} columns")
            cells = [row[place].strip() for place in places]
            yield [*columns.point(cells[:dim]), *map(number_in, cells[dim:])]
        except (ValueError, IndexError) as error:
            cause = error if isinstance(error, ValueError) else "it has too few cells"
            raise InputError(f"{path}, line {line}: {cause}. Mend or delete that line.") from None


def _ranked(
    problem: Problem, points: Float[np.ndarray, "n D"], answers: Float[np.ndarray, "n C"]
) -> Starts:
    if definition(problem).data is not None:
        raise InputError(
            "Known values cannot hold for every run, since each has its own data: give only the "
            "points, as initial=."
        )
    limits = Limits.of(*constraint_counts(problem), problem.tolerance, np.float64)
    losses = np.where(problem.maximize, -1, 1) * answers[:, 0]
    failed, violation = ~np.isfinite(losses), limits.excess(answers[:, 1:], np).sum(axis=1)
    order = np.lexsort((losses, violation, failed))
    points = np.where(problem.integer, points.round(), points)[order] + 0.0
    first = np.sort(np.unique(points, axis=0, return_index=True)[1])
    return Starts(points[first], answers[order][first])


def _checked_points(initial: Any, problem: Problem) -> Float[np.ndarray, "M D"]:
    points = np.atleast_2d(as_points(problem, initial, "initial"))
    if points.ndim != 2 or points.shape[1] != problem.dim or not points.size:
        raise InputError(
            f"initial has shape {np.shape(initial)}: give a point of shape ({problem.dim},) "
            f"or a population of shape (n, {problem.dim})."
        )
    outside = ~(np.isfinite(points) & (points >= problem.lower) & (points <= problem.upper))
    if outside.any():
        row, column = np.argwhere(outside)[0]
        if (naming := definition(problem).naming) is not None:
            raise InputError(
                f"initial point {row}: keep {naming.names[column]!r} within its bounds."
            )
        raise InputError(
            f"initial point {row} has {points[row, column]} for variable {column}: keep it "
            f"within the bounds, {problem.lower[column]} to {problem.upper[column]}."
        )
    return points
