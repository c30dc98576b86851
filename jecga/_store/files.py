"""Writing files so that a kill or a full disk leaves the old version or the new, never a part."""

import contextlib
import csv
import functools
import io
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from jecga._checks import InputError, shown

PathLike = str | os.PathLike[str]
TEMPORARY_SUFFIX = ".partial"


def absolute(name: str, path: Any) -> Path:
    """The path that a user gave as the argument `name`, with `~` expanded and made absolute.

    Call this before any of the user's code runs, since that may change the working directory.
    """
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path) or path == "":
        raise InputError(f"{name} must be a path, as a string or a Path, not {shown(path)}.")
    return Path(os.path.expanduser(os.fsdecode(path))).absolute()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a new file that then takes the place, and the permissions, of any that `path` names."""
    path = Path(os.path.realpath(absolute("path", path)))
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    old = path.stat() if path.exists() else None
    if old and not path.is_file():
        raise InputError(f"{path} is not a plain file: name one.")
    try:
        opener = functools.partial(os.open, mode=0o600 if old else 0o666)
        with open(temporary, "wb", opener=opener) as file:
            if old:
                _take_permissions(temporary, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _take_permissions(path: Path, old: os.stat_result) -> None:
    with contextlib.suppress(OSError):  # then the file stays its owner's alone
        if path.stat().st_gid != old.st_gid:
            os.chown(path, -1, old.st_gid)
        path.chmod(old.st_mode & 0o777)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_csv(path: PathLike, rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([inert(cell) for cell in row] for row in rows)
    write_text(path, text.getvalue())


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def distinct(columns: list[str], variables: Sequence[str]) -> list[str]:
    """A variable whose name is taken gets a prefix. No other name changes."""
    header, taken = dict.fromkeys(columns), {*columns, *variables}
    for name in variables:
        if name in header:
            while name in taken:
                name = f"variables.{name}"
            taken.add(name)
        header[name] = None
    return list(header)


def check_exists(path: Path, kind: str = "file") -> None:
    if not os.path.isfile(path):
        raise InputError(f"There is no {kind} {path}: check the name and the folder.")


def check_writable(name: str, path: PathLike, in_place: bool = False) -> None:
    """Refuse now what would otherwise fail after the work is done.

    A file that is changed `in_place` needs no writable folder, if it exists.
    """
    real = Path(os.path.realpath(path))
    try:
        if real.is_file():
            open(real, "r+b").close()
        elif real.exists():
            raise OSError(0, "it is not a plain file")
        if not (in_place and real.exists()):
            tempfile.TemporaryFile(dir=next(filter(Path.exists, real.parents))).close()
    except OSError as error:
        raise InputError(
            f"{name} {path} cannot be written ({error.strerror}): name a writable file in a "
            "writable folder."
        ) from None
