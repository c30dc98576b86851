"""What a batch of runs found, and its file format."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jecga import _linkage, _summary
from jecga._checks import InputError
from jecga._store.archives import Damaged, arrays_in, table_in, with_keys
from jecga._store.files import PathLike, absolute, replacing
from jecga._user.naming import Naming, variables_of

FORMAT_VERSION = 2
_UNSOUND = "unrepeatable", "bad_index"  # statuses of runs whose values show nothing


class NewerFormat(InputError):
    """A stored file that only a later release can read."""


class History(NamedTuple):
    """The best value so far at fixed evaluations: NaN before the first finite one."""

    evaluations: Int[np.ndarray, " H"]
    best_fitness: Float[np.ndarray, "runs H"]


class Hits(NamedTuple):
    """The evaluation at which each run first reached each error: infinite if it never did."""

    errors: Float[np.ndarray, " T"]
    evaluations: Float[np.ndarray, "runs T"]


class _CountsOnDemand:
    """A field that is given either form of linkage, and builds the counts when it is read."""

    def __set__(self, result: "Result", linkage: _linkage.Linkage) -> None:
        vars(result)["linkage_counts"] = linkage

    def __get__(self, result: "Result | None", _: Any = None) -> _linkage.Counts:
        if result is None:
            raise AttributeError  # which tells dataclasses that there is no default
        if "_counts" not in vars(result):
            vars(result)["_counts"] = _linkage.as_counts(linkage_of(result))
        return vars(result)["_counts"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One entry for each seed, in their order. Values are in the objective's own sign.

    A `status` says why the run ended: "budget", "target" or "converged"; "infeasible" if no point
    met the constraints; "no_finite_value"; "unrepeatable" if a second call at its best point gave
    another answer; "bad_index" if that answer rests on an index out of range; "sample_target" if
    under noise a sample reached the target and the repeats did not; "bin_overflow" if its bin table
    was ever too small; "stopped" or "not_started" if the batch was cut short, and "max_time" if
    its time limit did that.

    `violation` is the sum of the amounts by which the point exceeds its inequalities, and its
    equalities their tolerance. Under noise, a value is a mean of repeats, with this
    `standard_error`; that is NaN for one sample.
    `linkage_counts[run, i, j]` counts the models that had variables i and j in one group; for
    `auto` it is built when first read. `info` holds the problem's name, the settings, the device
    and the versions.
    """

    seeds: Int[np.ndarray, " runs"]
    best_solution: Float[np.ndarray, "runs D"]
    best_fitness: Float[np.ndarray, " runs"]
    evaluations: Int[np.ndarray, " runs"]
    status: Shaped[np.ndarray, " runs"]
    history: History
    hits: Hits
    linkage_counts: _CountsOnDemand = _CountsOnDemand()
    info: dict[str, Any]  # type: ignore[misc]
    violation: Float[np.ndarray, " runs"] = None  # type: ignore[assignment]
    standard_error: Float[np.ndarray, " runs"] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name, default in _LATER_FIELDS.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(len(self.seeds), default))

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_naming": None}  # a choice's items may not be picklable
        state.pop("best_variables", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # it may have been pickled before there were all fields

    @property
    def feasible(self) -> Bool[np.ndarray, " runs"]:
        """Whether each point meets every constraint."""
        return self.violation == 0

    @property
    def error(self) -> Float[np.ndarray, " runs"]:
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
        runs, naming = _linkage.groups_of(linkage_of(self)), naming_of(self)
        if naming is None:
            return runs
        names = naming.names
        return [[[names[variable] for variable in group] for group in groups] for groups in runs]

    def summary(self) -> str:
        """A few lines for a person to read."""
        return _summary.text(
            _summary.Figures(
                info=self.info,
                status=self.status,
                violation=self.violation if is_constrained(self) else None,
                losses=losses_of(self),
                values=self.best_fitness,
                standard_errors=self.standard_error,
                errors=self.error,
                success_level=success_level(self),
                evaluations=int(self.evaluations.sum()),
                best_point=self.best_solution[self.best_run],
                best_linkage=_linkage.of_runs(linkage_of(self), [self.best_run]),
                naming=naming_of(self),
            )
        )

    def save(self, path: PathLike) -> None:
        """Write an .npz archive, under exactly this name, that `jecga.load` or NumPy can read."""
        header = {"format": "jecga.result", "version": FORMAT_VERSION, "info": self.info}
        arrays = self._shared() | self._per_run() | _linkage.as_arrays(linkage_of(self))
        with replacing(path) as file:
            np.savez_compressed(file, header=json.dumps(header), **arrays)

    def __repr__(self) -> str:
        return self.summary()

    def _shared(self) -> dict[str, Any]:
        return {"history_evaluations": self.history.evaluations, "hit_errors": self.hits.errors}

    def _per_run(self) -> dict[str, Any]:
        tables = {"history": self.history.best_fitness, "hits": self.hits.evaluations}
        return {name: getattr(self, name) for name in PLAIN_FIELDS} | tables


_LATER_FIELDS = {"violation": 0.0, "standard_error": np.nan}  # for files that have none
PLAIN_FIELDS = "seeds", "best_solution", "best_fitness", "evaluations", "status", *_LATER_FIELDS


def linkage_of(result: Result) -> _linkage.Linkage:
    """In the form in which it was given."""
    return vars(result)["linkage_counts"]


def naming_of(result: Result) -> Naming | None:
    if vars(result).get("_naming") is None and "variables" in result.info:
        keep_naming(result, Naming.from_description(result.info["variables"]))
    return vars(result).get("_naming")


def keep_naming(result: Result, naming: Naming | None) -> Result:
    """The problem's own, which has its very items."""
    vars(result)["_naming"] = naming
    return result


def errors_of(result: Result, values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """How far each of `values` falls short of the result's optimum."""
    info = result.info
    optimum = np.nan if info["optimum"] is None else info["optimum"]
    # In the run's own precision, so that the error agrees with its status.
    optimum = float(np.dtype(info["precision"]).type(optimum))
    gap = optimum - values if info["maximize"] else values - optimum
    return np.maximum(np.where(np.isinf(gap), np.inf, gap), 0)


def losses_of(result: Result) -> Float[np.ndarray, " runs"]:
    """The best values, turned so that lower is better, with failed and infeasible ones last."""
    signed = -result.best_fitness if result.info["maximize"] else result.best_fitness
    return np.where(
        np.isfinite(signed) & result.feasible & (result.status != "bad_index"), signed, np.inf
    )


def feasible_values(result: Result) -> Float[np.ndarray, " runs"]:
    """The best values, with NaN for points that are not feasible."""
    return np.where(result.feasible, result.best_fitness, np.nan)


def is_unsound(result: Result) -> Bool[np.ndarray, " runs"]:
    """Tell for each run whether a check of its answer has failed."""
    return np.isin(result.status, _UNSOUND)


def as_sampled(result: Result) -> Result:
    """Return a paper's noisy runs with their best samples, by which its protocol judges them."""
    if not result.info.get("noise") or result.info["algorithm"] == "auto":
        return result
    samples = np.where(result.feasible, result.history.best_fitness[:, -1], result.best_fitness)
    return dataclasses.replace(result, best_fitness=samples, linkage_counts=linkage_of(result))


def is_constrained(result: Result) -> bool:
    return "tolerance" in result.info


def success_level(result: Result) -> float | None:
    """The error at which a run counts as a success, if there is one."""
    info = result.info
    level = info["target"] if info["accuracy"] is None else info["accuracy"]
    return None if info["optimum"] is None else level


def load(path: PathLike) -> Result:
    """Read what `Result.save` wrote."""
    return parsed(absolute("path", path).read_bytes(), path)


def parsed(stored: bytes, path: PathLike) -> Result:
    try:
        arrays = arrays_in(stored)
        header = table_in(str(arrays["header"]), "format", "version")
        if header["format"] != "jecga.result" or not isinstance(header["version"], int):
            raise Damaged("It has another format.")
        if header["version"] > FORMAT_VERSION:
            raise NewerFormat(
                f"{path} has format version {header['version']}, and this jecga reads up to "
                f"{FORMAT_VERSION}: upgrade jecga."
            )
        return _assembled(arrays, with_keys(header, "info")["info"])
    except Damaged as error:
        raise Damaged(
            f"{path} is damaged or is not a jecga result: give a file written by Result.save."
        ) from error


def revisions_of(result: Result) -> list[list[int]]:
    """For each run, the revision of the algorithm that made it, after any other that began it."""
    return result.info.get("revisions") or [[result.info.get("revision", 1)]] * len(result.seeds)


def gather(results: Sequence[Result], seeds: Sequence[int]) -> Result:
    """The runs with these seeds, in this order, from results of one and the same job."""
    parts = [result._per_run() for result in results]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    position = {seed: row for row, seed in enumerate(joined["seeds"].tolist())}
    rows = [position[seed] for seed in seeds]
    info = results[0].info | {"seconds": sum(result.info["seconds"] for result in results)}
    revisions = [own for result in results for own in revisions_of(result)]
    info["revisions"] = [revisions[row] for row in rows]
    info["revision"] = max(revisions[row][-1] for row in rows)
    # A study may have been resumed on another machine.
    machines = [{key: result.info[key] for key in ("device", "versions")} for result in results]
    info["computed_with"] = [m for i, m in enumerate(machines) if m not in machines[:i]]
    linkage = _linkage.of_runs(_linkage.concatenated(list(map(linkage_of, results))), rows)
    arrays = {name: joined[name][rows] for name in joined} | _linkage.as_arrays(linkage)
    return _assembled(arrays | results[0]._shared(), info)


def _assembled(arrays: Any, info: dict[str, Any]) -> Result:
    names = [name for name in PLAIN_FIELDS if name not in _LATER_FIELDS or name in arrays]
    return Result(
        **{name: arrays[name] for name in names},
        history=History(arrays["history_evaluations"], arrays["history"]),
        hits=Hits(arrays["hit_errors"], arrays["hits"]),
        linkage_counts=_linkage.from_arrays(arrays),
        info=info,
    )
