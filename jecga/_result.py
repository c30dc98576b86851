"""What a batch of runs found, and its file format."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jecga import _linkage
from jecga._checks import InputError
from jecga._store.archives import Damaged, arrays_in, table_in
from jecga._store.files import PathLike, absolute, replacing
from jecga._user.naming import Naming, variables_of

FORMAT_VERSION = 2
_LATER_FIELDS = {"violation": 0.0, "standard_error": np.nan}  # with values for files that lack them
PLAIN_FIELDS = "seeds", "best_solution", "best_fitness", "evaluations", "status", *_LATER_FIELDS

PerRun: TypeAlias = Float[np.ndarray, " runs"]


class NewerFormat(InputError):
    """A stored file is in a format that only a later release can read."""


class History(NamedTuple):
    """Each run's best value so far at fixed evaluations, which is NaN before a finite one."""

    evaluations: Int[np.ndarray, " H"]
    best_fitness: Float[np.ndarray, "runs H"]


class Hits(NamedTuple):
    """The evaluation at which each run first reached each error, or infinity if it never did."""

    errors: Float[np.ndarray, " T"]
    evaluations: Float[np.ndarray, "runs T"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `run_batch` found. Each array has one entry for each seed, in their order.

    Attributes:
        seeds: the seeds of the runs.
        best_solution: each run's best point.
        best_fitness: the value there, in the objective's own sign.
        evaluations: how many each run made.
        status: why the run ended: "budget", "target" or "converged"; "infeasible" if no point met
            the constraints; "no_finite_value"; "unrepeatable" if a second call at its best point
            gave another answer; "bad_index" if that answer rests on an index out of range;
            "sample_target" if under noise a sample reached the target and the repeats did not;
            "bin_overflow" if its bin table was ever too small; "stopped" or "not_started" if the
            batch was cut short, and "max_time" if its time limit did that.
        violation: the sum of the amounts by which the point exceeds its inequalities, and its
            equalities their tolerance.
        standard_error: that of `best_fitness` where it is a mean of repeats, and otherwise NaN.
        history: the `best_fitness` so far after fixed numbers of `evaluations`.
        hits: the `evaluations` after which each of some fixed `errors` was reached.
        info: the problem's name, the settings, the device and the versions.

    Example:
        >>> result = jecga.run_batch(jecga.problems.get("sphere", 2), range(5))
        >>> point = result.best_solution[result.best_run]
    """

    seeds: Int[np.ndarray, " runs"]
    best_solution: Float[np.ndarray, "runs D"]
    best_fitness: PerRun
    evaluations: Int[np.ndarray, " runs"]
    status: Shaped[np.ndarray, " runs"]
    violation: PerRun
    standard_error: PerRun
    history: History
    hits: Hits
    info: dict[str, Any]
    _links: _linkage.Linkage
    _naming: Naming | None = None  # the problem's own, which has the very items of its choices

    @property
    def feasible(self) -> Bool[np.ndarray, " runs"]:
        """Whether each run's point meets every constraint."""
        return self.violation == 0

    @property
    def error(self) -> PerRun:
        """How far each value falls short of the optimum; NaN if either is unknown.

        It is infinite for a point that is not feasible, or whose value cannot be trusted.
        """
        void = (self.violation > 0) | is_unsound(self)
        return errors_of(self, np.where(void, np.inf, self.best_fitness))

    @property
    def best_run(self) -> int:
        """The index of the run with the best feasible value, or else the least violation."""
        return int(np.lexsort((losses_of(self), self.violation))[0])

    @functools.cached_property
    def best_variables(self) -> list[Any]:
        """For a problem with named variables, each run's point in the form that its objective got.

        After `load`, the item of a `Choice` that JSON cannot hold is given by its name.
        """
        return variables_of(naming_of(self), self.best_solution)

    @functools.cached_property
    def linkage(self) -> list[list[list[Any]]]:
        """Each run's groups of variables: by their names, or else counted from 0.

        Two variables are linked if they shared a group in at least three generations, and at
        least half as often as either did with its most frequent partner.
        """
        names = naming.names if (naming := naming_of(self)) else range(self.best_solution.shape[1])
        return [
            [
                [names[variable] for variable in group]
                for group in _linkage.groups_of(self._links, run)
            ]
            for run in range(len(self.seeds))
        ]

    @functools.cached_property
    def linkage_counts(self) -> _linkage.Counts:
        """At `[run, i, j]`, the number of generations in which variables i and j shared a group.

        For `auto` this array is built when it is first read.
        """
        return _linkage.as_counts(self._links)

    def summary(self) -> str:
        """Return a few lines on the runs for a person to read. They are also the `repr`."""
        from jecga._summary import summary_of  # which imports this module

        return summary_of(self)

    __repr__ = summary

    def save(self, path: PathLike) -> None:
        """Write the result to an .npz archive, which `jecga.load` or NumPy can read.

        Args:
            path: the file's exact name. An old file is replaced only once the new one is whole.
        """
        header = {"format": "jecga.result", "version": FORMAT_VERSION, "info": self.info}
        with replacing(path) as file:
            np.savez_compressed(file, header=json.dumps(header), **_arrays(self))

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without the items of choices, which may not allow it."""
        return vars(dataclasses.replace(self, _naming=None))


def linkage_of(result: Result) -> _linkage.Linkage:
    """Return a result's linkage as it is stored, without building a matrix of counts."""
    return result._links


def naming_of(result: Result) -> Naming | None:
    """Return the named variables of a result's problem, or None if it has plain bounds."""
    described = result.info.get("variables")
    return vars(result)["_naming"] or (described and Naming.from_description(described))


def has_optimum(result: Result) -> bool:
    """Tell whether the optimum of a result's problem is known, so that values have errors."""
    return result.info["optimum"] is not None


def is_constrained(result: Result) -> bool:
    """Tell whether a result's problem has constraints."""
    return "tolerance" in result.info


def is_unsound(result: Result) -> Bool[np.ndarray, " runs"]:
    """Tell for each run whether a check of its answer has failed, so that it shows nothing."""
    return np.isin(result.status, ["unrepeatable", "bad_index"])


def errors_of(result: Result, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Return how far each of `values` falls short of the result's optimum, or NaN without one."""
    # In the run's own precision, so that the error agrees with its status.
    optimum = float(np.array(result.info["optimum"], result.info["precision"]))
    gap = optimum - values if result.info["maximize"] else values - optimum
    return np.maximum(np.where(np.isinf(gap), np.inf, gap), 0)


def losses_of(result: Result) -> PerRun:
    """Return the best values signed so that lower is better, and infinite for failed runs."""
    signed = -result.best_fitness if result.info["maximize"] else result.best_fitness
    valid = np.isfinite(signed) & result.feasible & (result.status != "bad_index")
    return np.where(valid, signed, np.inf)


def success_level(result: Result) -> float | None:
    """Return the error at which a run counts as a success, or None if there is none."""
    level = result.info["target"] if result.info["accuracy"] is None else result.info["accuracy"]
    return level if has_optimum(result) else None


def load(path: PathLike) -> Result:
    """Read a result that `Result.save`, `jecga run` or a study has written.

    Args:
        path: the .npz archive.

    Returns:
        The `Result`.

    Raises:
        InputError: if the file is damaged, is not a result, or comes from a later release.

    Example:
        >>> result.save("runs.npz")
        >>> again = jecga.load("runs.npz")
    """
    return parsed(absolute("path", path).read_bytes(), path)


def parsed(stored: bytes, path: PathLike) -> Result:
    """Return the result that the bytes of a file hold. Its `path` is for error messages."""
    try:
        arrays = arrays_in(stored)
        header = table_in(str(arrays["header"]))
        if header["format"] != "jecga.result" or not isinstance(header["version"], int):
            raise Damaged("It has another format.")
        if header["version"] > FORMAT_VERSION:
            raise NewerFormat(
                f"{path} has format version {header['version']}, and this jecga reads up to "
                f"{FORMAT_VERSION}: upgrade jecga."
            )
        for name, default in _LATER_FIELDS.items():
            arrays.setdefault(name, np.full(len(arrays["seeds"]), default))
        return _assembled(arrays, header["info"])
    except Damaged as error:
        raise Damaged(
            f"{path} is damaged or is not a jecga result: give a file written by Result.save."
        ) from error


def gather(results: Sequence[Result], seeds: Sequence[int], naming: Naming | None) -> Result:
    """Return one result with the runs of these seeds, in this order, from results of one job."""
    if len({type(linkage_of(result)) for result in results}) > 1:  # format 1 has only counts
        results = [dataclasses.replace(own, _links=own.linkage_counts) for own in results]
    parts = list(map(_arrays, results))
    position = {seed: row for row, seed in enumerate(np.concatenate([r.seeds for r in results]))}
    rows = [position[seed] for seed in seeds]
    arrays = parts[0] | {
        name: np.concatenate([part[name] for part in parts])[rows]
        for name in parts[0].keys() - {"history_evaluations", "hit_errors"}
    }
    revisions, machines = list[list[int]](), []
    for own in results:  # a study may have been resumed by another release, on another machine
        revisions += own.info.get("revisions") or [[own.info.get("revision", 1)]] * len(own.seeds)
        if (machine := {key: own.info[key] for key in ("device", "versions")}) not in machines:
            machines.append(machine)
    info = results[0].info | {
        "seconds": sum(own.info["seconds"] for own in results),
        "revisions": [revisions[row] for row in rows],
        "revision": max(revisions[row][-1] for row in rows),
        "computed_with": machines,
    }
    return _assembled(arrays, info, naming)


def _arrays(result: Result) -> dict[str, Any]:
    """Return the arrays of a result by their names in its file."""
    arrays = {name: getattr(result, name) for name in PLAIN_FIELDS}
    arrays["history_evaluations"], arrays["history"] = result.history
    arrays["hit_errors"], arrays["hits"] = result.hits
    return arrays | _linkage.as_arrays(linkage_of(result))


def _assembled(arrays: Any, info: dict[str, Any], naming: Naming | None = None) -> Result:
    """Return the result that has these arrays, which are named as in its file."""
    return Result(
        **{name: arrays[name] for name in PLAIN_FIELDS},
        history=History(arrays["history_evaluations"], arrays["history"]),
        hits=Hits(arrays["hit_errors"], arrays["hits"]),
        info=info,
        _links=_linkage.from_arrays(arrays),
        _naming=naming,
    )
