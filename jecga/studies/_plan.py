"""Reading a study file into the batches it asks for. Every check happens here, before any run."""

import contextlib
import functools
import hashlib
import itertools
import json
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jecga import _checks
from jecga._algorithms.presets import plain_settings, preset
from jecga._batch.job import Job
from jecga._batch.seeds import checked_seeds
from jecga._checks import MAX_BUDGET, MAX_RUNS, InputError, shown
from jecga._run.algorithm import Algorithm
from jecga._store.files import PathLike, absolute, check_exists
from jecga._store.identity import problem_identity
from jecga._user.data import digest_of, is_key
from jecga._user.problem import Problem, definition
from jecga._user.python_problem import PythonProblem
from jecga._user.tables import read_text
from jecga.problems._benchmarks.classic import CLASSIC
from jecga.problems._catalogue import make, names
from jecga.problems._resolve import find_maker, source_file
from jecga.studies._entries import checked_table, grid, labelled, listed_entries
from jecga.studies._sizing import Sizing

_LIMITS = "budget", "budget_per_dim", "target"
_KEYS = "title", "problems", "dims", "algorithms", "settings", "seeds", "precision", *_LIMITS
_KEYS += "checkpoint_seconds", "sizing"  # type: ignore[assignment]
_SUITES = {"cec2005": [f"cec2005/f{n}" for n in range(1, 26)], "classic": list(CLASSIC)}


class Label(NamedTuple):
    problem: str
    dim: int
    algorithm: str

    def __str__(self) -> str:
        return f"{self.algorithm} on {self.problem}, D = {self.dim}"


class Cell(NamedTuple):
    """One algorithm on one problem. Stored runs count only if their `identity` is this one."""

    label: Label
    job: Job
    identity: dict[str, Any]
    from_code: bool = False  # of the user's, which may import or read anything


class Plan(NamedTuple):
    title: str
    cells: list[Cell]
    seeds: list[int]
    checkpoint_seconds: float
    sizing: Sizing | None


class _Case(NamedTuple):
    label: str
    problem: Problem
    budget: Any
    target: Any
    digest: str
    from_code: bool


def read_plan(study: PathLike | Mapping[str, Any], overrides: Mapping[str, Any]) -> Plan:
    if isinstance(study, Mapping):
        return _plan({"title": "Study", **study}, overrides, Path.cwd())
    path = absolute("study", study)
    check_exists(path, "study file")
    text = read_text(path, errors="strict")
    with _context(str(path)):
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f'not valid TOML: {error}. Names need quotes, as in "sod".') from None
        return _plan({"title": path.stem, **document}, overrides, path.parent)


def _plan(document: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> Plan:
    if overrides.keys() & {"budget", "budget_per_dim"}:
        document = {key: value for key, value in document.items() if not key.startswith("budget")}
    for key, value in overrides.items():
        both_tables = isinstance(value, Mapping) and isinstance(document.get(key), Mapping)
        document[key] = {**document[key], **value} if both_tables else value
    for key in document:
        _checks.one_of("key", key, _KEYS)
    sizing = None
    if "sizing" in document:
        sizing = Sizing().replace(**checked_table("sizing", document["sizing"]))
        for key in ("seeds", "budget", "budget_per_dim"):
            if key in document:
                raise InputError(f"{key} has no use beside [sizing]: set its runs or generations.")
    seeds = _seeds(document.get("seeds", 25))
    algorithms = list(_algorithms(document))
    cells: dict[Label, Cell] = {}
    for case, (name, algorithm) in itertools.product(_cases(document, folder), algorithms):
        label = Label(case.label, case.problem.dim, name)
        if label in cells:
            raise InputError(f"{label} is listed twice: remove one, or give each its own label.")
        with _context(str(label)):
            precision = document.get("precision", "float64")
            if sizing is None:
                job = Job.checked(
                    case.problem, algorithm, case.budget, case.target, None, precision
                )
            else:
                job = sizing.job(case.problem, algorithm, case.target, sizing.upper, precision)
        identity = {"problem data": case.digest, "preset": algorithm.name, "budget": job.budget}
        identity |= {"target": job.target, "precision": job.precision, **plain_settings(algorithm)}
        if sizing is not None:
            identity |= {
                f"sizing.{k}": v for k, v in sizing.settings().items() if k != "bisections"
            }
        if case.from_code:
            identity |= {f"{key} (problem)": v for key, v in problem_identity(job).items()}
        cells[label] = Cell(label, job, json.loads(json.dumps(identity)), case.from_code)
    pause = _checks.real_number("checkpoint_seconds", document.get("checkpoint_seconds", 30), 0)
    return Plan(str(document["title"]), list(cells.values()), seeds, pause, sizing)


def _seeds(value: Any) -> list[int]:
    if not isinstance(value, list | tuple | range):
        value = range(_checks.whole_number("seeds", value, 1, MAX_RUNS))
    seeds = checked_seeds(value).tolist()
    if len(set(seeds)) < len(seeds):
        raise InputError(f"seeds={shown(seeds)} repeats a seed, whose runs would be copies.")
    return seeds


def _algorithms(document: Mapping[str, Any]) -> Iterator[tuple[str, Algorithm]]:
    shared = checked_table("settings", document.get("settings", {}))
    for entry in listed_entries("algorithms", document.get("algorithms", ["auto"])):
        name, label = entry.pop("name"), entry.pop("label", None)
        for settings, varied in grid(shared | entry):
            named = varied if label else [key for key in settings if key in entry or key in varied]
            with _context(f"algorithm {shown(label or name)}"):
                algorithm = preset(name, **settings)
            yield labelled(label or name, {key: settings[key] for key in named}), algorithm


def _cases(document: Mapping[str, Any], folder: Path) -> Iterator[_Case]:
    maker_of = functools.cache(lambda name: find_maker(name, folder))
    for entry in listed_entries("problems", document.get("problems")):
        name, label = entry.pop("name"), entry.pop("label", None)
        if (path := source_file(name, folder)) is None:
            name = _checks.one_of("problem", name.lower(), [*_SUITES, *names()])
        from_code = path is not None and path.suffix.lower() == ".py"
        own = {key: entry.pop(key) for key in _LIMITS if key in entry}
        budgets = own if own.keys() & {"budget", "budget_per_dim"} else document
        if "budget" in budgets and "budget_per_dim" in budgets:
            raise InputError("budget and budget_per_dim are both given: keep one.")
        dims = entry.pop("dims", entry.pop("dim", None))
        for member, (options, varied) in itertools.product(_SUITES.get(name, [name]), grid(entry)):
            text = label if label and member == name else member
            text = labelled(text, {key: options[key] for key in (varied if label else options)})
            for problem in _problems(member, maker_of(member), options, dims, document.get("dims")):
                budget = budgets.get("budget")
                if "budget_per_dim" in budgets:
                    share = budgets["budget_per_dim"]
                    budget = problem.dim * _checks.whole_number(
                        "budget_per_dim", share, 1, MAX_BUDGET
                    )
                target = _target(own.get("target", document.get("target")), problem)
                digest = _digest(problem, member, options, folder)
                yield _Case(text, problem, budget, target, digest, from_code)


def _problems(
    name: str, maker: Any, options: dict[str, Any], own: Any, shared: Any
) -> Iterator[Problem]:
    """A problem of fixed size ignores the study's dims, and appears once."""
    dims = shared if own is None else own
    seen = set()
    for dim in dims if isinstance(dims, list | tuple | range) and dims else [dims]:
        dim = None if dim is None else _checks.whole_number("dims", dim, 1, _checks.MAX_DIM)
        problem = make(name, maker, dim, options, own is not None, ("label", *_LIMITS))
        if definition(problem).data is not None:
            raise InputError(
                f"{name} has a data set for each run, and a study compares runs on the same data: "
                "use jecga run, or list the data sets as an option."
            )
        if problem.dim not in seen:
            seen.add(problem.dim)
            yield problem


def _target(value: Any, problem: Problem) -> Any:
    if not isinstance(value, str):
        return value
    if _checks.one_of("target", value, ["accuracy", "none"]) == "none":
        return None
    if problem.accuracy is None:
        raise InputError(f'target = "accuracy", but {problem.name} has none: give a number.')
    return problem.accuracy


def _digest(problem: Problem, name: str, options: dict[str, Any], folder: Path) -> str:
    """A built-in is known by its name, and a user's problem by its code and numbers."""
    path = source_file(name, folder)
    digest = hashlib.sha256(json.dumps(options, sort_keys=True, default=str).encode())
    if path is None:
        digest.update(name.lower().encode())
        return digest.hexdigest()[:16]
    if path.suffix == ".py":
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    data = jax.tree.leaves(problem.args)
    if isinstance(problem, PythonProblem):
        data = [leaf for leaf in data if is_key(leaf) or np.asarray(leaf).dtype.kind in "biufc"]
    box, objective, *_ = definition(problem)
    for function in (objective, *objective.constraints):
        digest.update(function.constants.encode())
    return digest_of((*box, *data), digest)[:16]


@contextlib.contextmanager
def _context(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
