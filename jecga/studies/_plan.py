"""Reading a study file into the batches it asks for. Every check happens here, before any run."""

import contextlib
import functools
import hashlib
import itertools
import json
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jecga._algorithms.presets import plain_settings, preset
from jecga._batch.job import Job
from jecga._batch.seeds import checked_seeds
from jecga._checks import (
    MAX_BUDGET,
    MAX_DIM,
    MAX_RUNS,
    InputError,
    one_of,
    real_number,
    shown,
    whole_number,
)
from jecga._run.algorithm import Algorithm
from jecga._store.digests import problem_identity
from jecga._store.files import PathLike, absolute, check_exists
from jecga._store.fingerprint import Fingerprint
from jecga._store.run_store import RunStore
from jecga._user.data import digest_of, is_key
from jecga._user.problem import Problem, definition
from jecga._user.python_problem import PythonProblem
from jecga._user.tables import read_text
from jecga.problems._benchmarks.classic import CLASSIC
from jecga.problems._catalogue import make, names
from jecga.problems._resolve import find_maker, source_file
from jecga.studies._sizing import Sizing
from jecga.studies._store import slug

Keys: TypeAlias = Mapping[str, Any]  # a table of a study file

_BUDGETS = "budget", "budget_per_dim"
_LIMITS = *_BUDGETS, "target"  # which a problem's entry may set for itself
_KEYS = "title", "problems", "dims", "algorithms", "settings", "seeds", "precision"
_SUITES = {"cec2005": [f"cec2005/f{n}" for n in range(1, 26)], "classic": list(CLASSIC)}


class Label(NamedTuple):
    """The names by which a cell is known in a study's folder and report."""

    problem: str
    dim: int
    algorithm: str

    def __str__(self) -> str:
        """Return the cell's name as messages and the progress bar show it."""
        return f"{self.algorithm} on {self.problem}, D = {self.dim}"


class Plan(NamedTuple):
    """All that a study asks for. In a sizing study, the `seeds` number the bisections.

    A cell is one algorithm on one problem. It is given as the store of its runs, which has its job.
    """

    title: str
    cells: list[RunStore]
    seeds: list[int]
    checkpoint_seconds: float
    sizing: Sizing | None


def read_plan(study: PathLike | Keys, overrides: Keys, out: Path = Path()) -> Plan:
    """Return the checked plan of a study file or mapping, with some of its keys overridden.

    Its runs are to be kept in the folder `out`, which is not touched yet.
    """
    if isinstance(study, Mapping):
        return _plan(_overridden(study, overrides), Path.cwd(), "Study", out)
    path = absolute("study", study)
    check_exists(path, "study file")
    text = read_text(path, errors="strict")
    with _blaming(path):
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f'not valid TOML: {error}. Names need quotes, as in "sod".') from None
        return _plan(_overridden(document, overrides), path.parent, path.stem, out)


def _overridden(document: Keys, changes: Keys) -> Keys:
    """Return a study's keys with changes. Tables are merged, and one budget replaces the other."""
    dropped = _BUDGETS if changes.keys() & _BUDGETS else ()
    merged = {key: value for key, value in document.items() if key not in dropped}
    for key, value in changes.items():
        merged[key] = {**_table(merged, key), **value} if isinstance(value, Mapping) else value
    return merged


def _table(document: Keys, key: str) -> dict[str, Any]:
    """Return the table under a study's `key`, which is empty if the key is missing."""
    if not isinstance(table := document.get(key, {}), Mapping):
        raise InputError(f"{key}={shown(table)} is not a table: write [{key}] and its keys below.")
    return dict(table)


def _plan(document: Keys, folder: Path, title: str, out: Path) -> Plan:
    """Return the plan for a study's keys. The files that it names are in `folder`."""
    for key in document:
        one_of("key", key, [*_KEYS, *_LIMITS, "checkpoint_seconds", "sizing"])
    sizing = Sizing().replace(**_table(document, "sizing")) if "sizing" in document else None
    if sizing and (useless := document.keys() & {"seeds", *_BUDGETS}):
        raise InputError(f"{min(useless)} has no use beside [sizing]: set its runs or generations.")
    seeds = document.get("seeds", sizing.bisections if sizing else 25)
    if not isinstance(seeds, list | tuple | range):
        seeds = range(whole_number("seeds", seeds, 1, MAX_RUNS))
    seeds = checked_seeds(seeds).tolist()
    if len(set(seeds)) < len(seeds):
        raise InputError(f"seeds={shown(seeds)} repeats a seed, whose runs would be copies.")
    algorithms, cells = list(_algorithms(document)), {}
    for text, problem, keys, digest, from_code in list(_problems(document, folder)):
        for name, algorithm in algorithms:
            label = Label(text, problem.dim, name)
            with _blaming(label):
                if label in cells:
                    raise InputError("it is listed twice. Remove one, or give each its own label.")
                job = _job(problem, algorithm, keys, sizing)
            identity = {
                "problem data": digest,
                "preset": algorithm.name,
                "budget": job.budget,
                "target": job.target,
                "precision": job.precision,
                **plain_settings(algorithm),
            }
            if sizing:
                identity |= {f"sizing.{key}": value for key, value in sizing.settings().items()}
                del identity["sizing.bisections"]  # more may be added, like seeds
            if from_code:
                identity |= {f"{key} (problem)": v for key, v in problem_identity(job).items()}
            cells[label] = RunStore(
                out / "results" / slug(f"{text}/{problem.dim}/{name}"),
                job,
                label,
                json.loads(json.dumps(identity)),
                Fingerprint(job) if from_code else None,  # a file may import or read anything
            )
    pause = real_number("checkpoint_seconds", document.get("checkpoint_seconds", 30), 0)
    return Plan(str(document.get("title", title)), list(cells.values()), seeds, pause, sizing)


def _job(problem: Problem, algorithm: Algorithm, keys: Keys, sizing: Sizing | None) -> Job:
    """Return a cell's job, with the budget, target and precision that the study's keys give it."""
    budget, target = keys.get("budget"), keys.get("target")
    precision = keys.get("precision", "float64")
    if isinstance(name := target, str):
        named = {"accuracy": problem.accuracy, "none": None}
        target = named[one_of("target", name, named)]
        if name == "accuracy" and target is None:
            raise InputError(f'target = "accuracy", but {problem.name} has none: give a number.')
    if "budget_per_dim" in keys:
        if "budget" in keys:
            raise InputError("budget and budget_per_dim are both given: keep one.")
        budget = problem.dim * whole_number("budget_per_dim", keys["budget_per_dim"], 1, MAX_BUDGET)
    if sizing:
        return sizing.job(problem, algorithm, target, sizing.upper, precision)
    return Job.checked(problem, algorithm, budget, target, precision=precision)


def _algorithms(document: Keys) -> Iterator[tuple[str, Algorithm]]:
    """Yield the label and the settings of each algorithm in a study."""
    for name, label, entry in _entries("algorithms", document.get("algorithms", "auto")):
        for suffix, settings in _variants(
            _table(document, "settings") | entry, () if label else entry
        ):
            with _blaming(f"algorithm {shown(label or name)}"):
                algorithm = preset(name, **settings)
            yield f"{label or name}{suffix}", algorithm


def _problems(document: Keys, folder: Path) -> Iterator[tuple[str, Problem, Keys, str, bool]]:
    """Yield each problem in a study, at each of its dimensions.

    Each comes after its label, and before the study's keys as they hold for it, its digest, and
    whether it is made by a Python file. A problem of fixed size ignores the study's `dims`.
    """
    maker_of = functools.cache(find_maker)  # a file is run only once
    for name, label, entry in _entries("problems", document.get("problems")):
        if (path := source_file(name, folder)) is None:
            name = one_of("problem", name.lower(), [*_SUITES, *names()])
        from_code = path is not None and path.suffix.lower() == ".py"
        keys = _overridden(document, {key: entry.pop(key) for key in _LIMITS if key in entry})
        own = entry.pop("dims", entry.pop("dim", None))
        dims = document.get("dims") if own is None else own
        variants = _variants(entry, () if label else entry)
        for member, (suffix, options) in itertools.product(_SUITES.get(name, [name]), variants):
            text, maker = label if label and member == name else member, maker_of(member, folder)
            seen = set()
            for dim in _listed(dims):
                dim = None if dim is None else whole_number("dims", dim, 1, MAX_DIM)
                problem = make(member, maker, dim, options, own is not None, ("label", *_LIMITS))
                if problem.dim not in seen:
                    seen.add(problem.dim)
                    digest = _digest(problem, member, options, path)
                    yield f"{text}{suffix}", problem, keys, digest, from_code


def _digest(problem: Problem, name: str, options: Keys, path: Path | None) -> str:
    """Return a hash of a problem's options and its name, or if it has a file, its code and data."""
    box, objective, *_, data_sets = definition(problem)
    if data_sets is not None:
        raise InputError(
            f"{name} has a data set for each run, and a study compares runs on the same data: "
            "use jecga run, or list the data sets as an option."
        )
    digest = hashlib.sha256(json.dumps(options, sort_keys=True, default=str).encode())
    if path is None:
        digest.update(name.encode())
        return digest.hexdigest()[:16]
    if path.suffix == ".py":
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    data = jax.tree.leaves(problem.args)
    if isinstance(problem, PythonProblem):
        data = [leaf for leaf in data if is_key(leaf) or np.asarray(leaf).dtype.kind in "biufc"]
    for function in objective, *objective.constraints:
        digest.update(function.constants.encode())
    return digest_of((*box, *data), digest)[:16]


def _entries(key: str, listed: Any) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield the name, any label, and the other keys of each entry in the list under `key`."""
    if not listed:
        raise InputError(f"{key} is missing or empty: write {key} = [...], with names in quotes.")
    for entry in _listed(listed):
        rest = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        if not isinstance(name := rest.pop("name", None), str):
            raise InputError(f'{key} holds {shown(entry)}: give "NAME" or {{ name = "NAME" }}.')
        yield name, rest.pop("label", None), rest


def _listed(value: Any) -> Any:
    """Return a sequence that has items as it is, and anything else as a list of one item."""
    return value if isinstance(value, list | tuple | range) and value else [value]


def _variants(values: Keys, named: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each combination of the values that are lists, after a suffix for its label.

    The suffix, such as "(bins=10)", shows the keys that vary and those in `named`.
    """
    varied = [key for key, value in values.items() if _is_choice(key, value)]
    for row in itertools.product(*(values[key] for key in varied)):
        chosen = {**values, **dict(zip(varied, row, strict=True))}
        words = sorted(
            f"{key}={value if isinstance(value, str) else json.dumps(value, default=repr)}"
            for key, value in chosen.items()
            if key in varied or key in named
        )
        yield f"({', '.join(words)})" if words else "", chosen


def _is_choice(key: str, value: Any) -> bool:
    """Tell whether the value of a setting or an option is a list of alternatives."""
    if not isinstance(value, list):
        return False
    if key == "linkage":  # [[0, 1], [2, 3]] is one value
        return not all(isinstance(group, list) and list not in map(type, group) for group in value)
    if not value:
        raise InputError(f"{key} = [] leaves nothing to run: give at least one value.")
    return True


@contextlib.contextmanager
def _blaming(where: Any) -> Iterator[None]:
    """Begin the message of any `InputError` in the block with the place that caused it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
