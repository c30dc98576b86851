"""Checking a request, and turning it into the arguments of the compiled programs."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from jecga import _checks
from jecga._box import Box
from jecga._checks import MAX_BUDGET, MAX_RUNS, InputError, shown
from jecga._problem import Problem, PythonProblem
from jecga._run.algorithm import Algorithm
from jecga._run.presets import as_algorithm
from jecga._run.task import Task
from jecga.parts import Space

CHECKPOINTS = 150
_STANDARD_LEVELS = np.array([float(f"{10 ** (k / 5):.12g}") for k in range(40, -41, -1)])


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything about a batch but its seeds."""

    problem: Problem
    algorithm: Algorithm
    budget: int
    target: float | None
    precision: str
    task: Task  # in NumPy arrays

    @classmethod
    def checked(
        cls,
        problem: Any,
        algorithm: Any,
        budget: Any = None,
        target: Any = None,
        initial: Any = None,
        precision: Any = "float64",
    ) -> "Job":
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem={shown(problem)} is not a Problem: wrap a function in "
                "jecga.Problem(objective, lower, upper), or use jecga.problems.get(name)."
            )
        precision = _checks.one_of("precision", precision, ["float64", "float32"])
        budget = 10_000 * problem.dim if budget is None else budget
        budget = _checks.whole_number("budget", budget, 1, MAX_BUDGET)
        target = _checked_target(target, problem, precision)
        initial = _checked_initial(initial, problem)
        algorithm = as_algorithm(algorithm).prepared(
            problem.dim, budget, 0 if initial is None else len(initial)
        )
        if isinstance(problem, PythonProblem) and any(p.gradient for p in algorithm.phases()):
            raise InputError(
                "local_search='lbfgs' needs gradients, which a Python objective does not have: "
                "use local_search='polish', or write the objective in jax.numpy."
            )
        real = np.dtype(precision).type
        sign = -1 if problem.maximize else 1
        fields: Any = (
            space_of(problem._box, real),
            real(sign),
            real(np.nan if problem.optimum is None else sign * problem.optimum),
            real(np.nan if target is None else target),
            np.int32(budget),
            np.bool_(problem.noise),
            _padded(checkpoints(budget), CHECKPOINTS, MAX_BUDGET + 1, np.int32),
            _padded(levels(problem), len(_STANDARD_LEVELS) + 2, np.nan, real),
            None if initial is None else initial.astype(real),
            () if isinstance(problem, PythonProblem) else problem.args,
        )
        return cls(problem, algorithm, budget, target, precision, Task(*fields))

    @property
    def on_host(self) -> bool:
        return isinstance(self.problem, PythonProblem)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """The JAX settings that runs need, for this thread only."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield


def checked_seeds(seeds: Any) -> Int[np.ndarray, " R"]:
    if isinstance(seeds, int) or getattr(seeds, "shape", None) == ():
        raise InputError(
            f"seeds={shown(seeds)} is one number, not a list: "
            f"write [{seeds}] for that seed, or range({seeds}) for that many runs."
        )
    if isinstance(seeds, str | bytes) or not hasattr(seeds, "__iter__"):
        raise InputError(f"seeds={shown(seeds)} is not a list of integers: try range(25).")
    if isinstance(seeds, jax.Array) and jax.dtypes.issubdtype(seeds.dtype, jax.dtypes.prng_key):
        raise InputError("seeds holds JAX keys: give plain integers, such as range(25).")
    items = seeds.tolist() if hasattr(seeds, "tolist") else seeds
    listed = [seed for seed, _ in zip(items, range(MAX_RUNS + 1), strict=False)]
    if not listed:
        raise InputError("seeds is empty: give at least one, such as [0] or range(25).")
    if len(listed) > MAX_RUNS:
        raise InputError(f"seeds has more than the limit of {MAX_RUNS:,}: run several batches.")
    for seed in listed:
        if (
            not isinstance(seed, int | np.integer)
            or isinstance(seed, bool)
            or not 0 <= seed < 2**63
        ):
            raise InputError(f"seeds holds {shown(seed)}: give integers from 0 to 2**63 - 1.")
    return np.array(listed, np.int64)


def seed_words(seeds: Int[np.ndarray, " R"]) -> UInt32[np.ndarray, "R 2"]:
    return np.stack([seeds >> 32, seeds & 0xFFFFFFFF], axis=-1).astype(np.uint32)


def checkpoints(budget: int) -> Int[np.ndarray, " H"]:
    """Ten to a decade and fifty evenly spaced, so that plots on either scale are smooth."""
    both = np.append(10 ** (np.arange(94) / 10), np.linspace(0, budget, 51)).round()
    return np.unique(both[(both >= 1) & (both <= budget)]).astype(np.int64)


def levels(problem: Problem) -> Float[np.ndarray, " T"]:
    """Five errors to a decade from 1e8 to 1e-8, and the problem's own accuracy."""
    own = [] if problem.accuracy is None else [problem.accuracy]
    return np.union1d(_STANDARD_LEVELS, own)[::-1]


def _padded(values: np.ndarray, length: int, filler: float, dtype: Any) -> Any:
    return np.r_[values, np.full(length - len(values), filler)].astype(dtype)


def _checked_target(target: Any, problem: Problem, precision: str) -> float | None:
    if target is None:
        return None
    if problem.optimum is None:
        raise InputError(
            f"target={shown(target)} is a distance from the optimum, and {problem.name} has none: "
            "give the problem an optimum=, or leave target out."
        )
    target = _checks.real_number("target", target, 0)
    step = float(np.spacing(np.float32(abs(problem.optimum))))
    if precision == "float32" and 0 < target < step:
        warnings.warn(
            f"target={target:g} is finer than float32 can resolve beside the optimum "
            f"{problem.optimum:g}, where values are {step:.1g} apart: use precision='float64'.",
            stacklevel=4,
        )
    return target


def _checked_initial(initial: Any, problem: Problem) -> Float[np.ndarray, "M D"] | None:
    if initial is None:
        return None
    try:
        points = np.atleast_2d(np.asarray(initial, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"initial={shown(initial)} is not numeric: give a point.") from None
    if points.ndim != 2 or points.shape[1] != problem.dim or not points.size:
        raise InputError(
            f"initial has shape {np.shape(initial)}: give a point of shape ({problem.dim},) "
            f"or a population of shape (n, {problem.dim})."
        )
    outside = ~(np.isfinite(points) & (points >= problem.lower) & (points <= problem.upper))
    if outside.any():
        row, column = np.argwhere(outside)[0]
        raise InputError(
            f"initial point {row} has {points[row, column]} for variable {column}: keep it "
            f"within the bounds, {problem.lower[column]} to {problem.upper[column]}."
        )
    return points


def space_of(box: Box, real: Any) -> Space:
    """The box in the working precision."""
    margin = 0.5 * box.integer  # so that rounding gives the end values their full share
    ranges = (
        np.where(np.isfinite(box.lower), box.lower, box.start_lower) - margin,
        np.where(np.isfinite(box.upper), box.upper, box.start_upper) + margin,
        box.start_lower - margin,
        box.start_upper + margin,
    )
    with np.errstate(over="ignore", invalid="ignore"):
        lower, upper, *sides = (side.astype(real) for side in (box.lower, box.upper, *ranges))
        # Round inwards: a point on a rounded bound must still be inside the true one.
        lower = np.where(lower < box.lower, np.nextafter(lower, real(np.inf)), lower)
        upper = np.where(upper > box.upper, np.nextafter(upper, real(-np.inf)), upper)
        # A fixed variable has no inside, and gets the nearest value.
        lower, upper = (
            np.where(box.lower == box.upper, real(box.lower), s) for s in (lower, upper)
        )
        lost = (lower > upper) | ~np.isfinite(sides[1] - sides[0])
    if lost.any():
        index = lost.argmax()
        raise InputError(
            f"Variable {index}: precision='float32' cannot hold the bounds "
            f"{box.lower[index]} to {box.upper[index]}. Use 'float64', or rescale it."
        )
    return Space._make([lower, upper, *sides, box.integer if box.integer.any() else None])
