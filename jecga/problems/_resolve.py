"""Problems as the command line and study files name them: built in, a table, or a Python file."""

import functools
import importlib.util
import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jecga._checks import InputError
from jecga._problem_files import spec_of
from jecga._store.files import check_exists
from jecga._user.problem import Problem
from jecga.problems._catalogue import maker_of, names
from jecga.problems._dispatch.cases import is_python_case
from jecga.problems._dispatch.problem import dispatch

_SUFFIXES = (".py", ".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls", ".ods", ".m")
_problem_folders: set[Path] = set()


def source_file(name: str, folder: Path) -> Path | None:
    """Return the file that `name` refers to from `folder`, or None if it is no file's name."""
    path = folder / os.path.expanduser(name)
    is_file = path.suffix.lower() in _SUFFIXES or os.path.isfile(path)
    return path if is_file and name.lower() not in names() else None


def find_maker(name: str, folder: Path = Path()) -> Callable[..., Any]:
    """Return the function that makes the problem `name`: a built-in one, or a file's in `folder`.

    A Python file is run now and only now, unless it is a PYPOWER case, which is never run.
    """
    path = source_file(name, folder)
    if path is None:
        return maker_of(name)
    check_exists(path)
    path, folder = path.absolute(), folder.absolute()
    is_table = path.suffix.lower() != ".py" or is_python_case(path)
    found = functools.partial(dispatch, path) if is_table else _run_file(path)
    plain = found if callable(found) else lambda: found

    @functools.wraps(plain)
    def maker(**options: Any) -> Any:
        """Make the file's problem, named after the file unless it has a name of its own."""
        if is_table and isinstance(losses := options.get("losses"), str):
            options["losses"] = folder / os.path.expanduser(losses)
        problem = plain(**options)
        if isinstance(problem, Problem) and problem.name in ("lambda", "objective", "problem"):
            problem.name = path.stem
        return problem

    return maker


def _run_file(path: Path) -> Any:
    """Run a Python file, and return its `problem`: a Problem, or a function that makes one."""
    spec: Any = spec_of(path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    _offer_neighbours(path.resolve().parent)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        raise InputError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
    if not hasattr(module, "problem"):
        raise InputError(f"{path} defines no `problem`: add problem = jecga.Problem(...) to it.")
    return module.problem


def _offer_neighbours(folder: Path) -> None:
    """Let a problem's file import from its `folder`, and not namesakes from another problem's."""
    for neighbour in folder.iterdir():
        loaded = Path(getattr(sys.modules.get(neighbour.stem), "__file__", None) or "")
        loaded = loaded.parent if loaded.name == "__init__.py" else loaded  # a package's folder
        if loaded.name == neighbour.name and loaded.parent in _problem_folders - {folder}:
            for name in list(sys.modules):
                if name.partition(".")[0] == neighbour.stem:
                    del sys.modules[name]
    _problem_folders.add(folder)
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
