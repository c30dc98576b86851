"""Problems as the command line and study files name them: built in, a table, or a Python file."""

import functools
import hashlib
import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any

from jecga._checks import InputError
from jecga._problem import Problem
from jecga.problems._catalogue import make, maker_of, names
from jecga.problems._dispatch import dispatch

_TABLES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls", ".ods")


def source_file(name: str, folder: Path) -> Path | None:
    """The file that `name` refers to, or None if it is not a file's name."""
    path = folder / Path(name).expanduser()
    is_file = path.suffix.lower() in (".py", *_TABLES) or path.is_file()
    return path if is_file and name.lower() not in names() else None


def resolve(
    name: str, dim: int | None, options: dict[str, Any], folder: Path = Path(), insist: bool = True
) -> Problem:
    path = source_file(name, folder)
    if path is None:
        return make(name, maker_of(name), dim, options, insist)
    if path.suffix.lower() != ".py":
        return make(name, functools.partial(dispatch, path), dim, options, insist)
    found = _run_file(path)
    problem = make(name, found if callable(found) else lambda: found, dim, options, insist)
    if problem.name in ("lambda", "objective", "problem"):
        problem.name = path.stem
    return problem


def _run_file(path: Path) -> Any:
    """The file's `problem`: a Problem, or a function that makes one."""
    if not path.is_file():
        raise InputError(f"There is no file {path}: check the name and the folder.")
    # A module of its own, findable by name, so that a process pool can pickle its functions.
    name = f"_jecga_problem_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # for its neighbours, as when it runs as a script
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise InputError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
    if not hasattr(module, "problem"):
        raise InputError(f"{path} defines no `problem`: add problem = jecga.Problem(...) to it.")
    return module.problem
