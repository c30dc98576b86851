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
from jecga._user.tables import read_text
from jecga.problems._catalogue import maker_of, names
from jecga.problems._dispatch import pypower
from jecga.problems._dispatch.problem import dispatch

_TABLES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls", ".ods", ".m")
_problem_folders: set[Path] = set()


def source_file(name: str, folder: Path) -> Path | None:
    """The file that `name` refers to, or None if it is not a file's name."""
    path = folder / os.path.expanduser(name)
    is_file = path.suffix.lower() in (".py", *_TABLES) or os.path.isfile(path)
    return path if is_file and name.lower() not in names() else None


def find_maker(name: str, folder: Path = Path()) -> Callable[..., Any]:
    """What to pass to `make`. A Python file is run now and only now, unless it is a case."""
    path = source_file(name, folder)
    if path is None:
        return maker_of(name)
    check_exists(path)
    path, folder = path.absolute(), folder.absolute()
    if path.suffix.lower() != ".py" or _is_pypower_case(path):
        return _table_maker(path, folder)
    found = _run_file(path)
    maker = found if callable(found) else lambda: found

    @functools.wraps(maker)
    def named(**options: Any) -> Any:
        problem = maker(**options)
        if isinstance(problem, Problem) and problem.name in ("lambda", "objective", "problem"):
            problem.name = path.stem
        return problem

    return named


def _is_pypower_case(path: Path) -> bool:
    try:
        return pypower.is_case(read_text(path))
    except (InputError, OSError):
        return False  # running it will say what is wrong


def _table_maker(path: Path, folder: Path) -> Callable[..., Any]:
    plain = functools.partial(dispatch, path)

    @functools.wraps(plain)
    def maker(**options: Any) -> Any:
        if isinstance(losses := options.get("losses"), str):
            options["losses"] = folder / os.path.expanduser(losses)
        return plain(**options)

    return maker


def _run_file(path: Path) -> Any:
    """The file's `problem`: a Problem, or a function that makes one."""
    spec = spec_of(path)
    assert spec.loader is not None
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
    """Let the file import from its own folder, and not a namesake from another problem's."""
    others = _problem_folders - {folder}
    for neighbour in folder.iterdir():
        loaded = getattr(sys.modules.get(neighbour.stem), "__file__", None) or ""
        if any(
            Path(loaded) in (at / neighbour.name, at / neighbour.name / "__init__.py")
            for at in others
        ):
            for name in [name for name in sys.modules if name.partition(".")[0] == neighbour.stem]:
                del sys.modules[name]
    _problem_folders.add(folder)
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
