"""Writing files so that a kill or a full disk leaves the old version or the new, never a part."""

import contextlib
import csv
import io
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from jecga._checks import InputError, shown

PathLike = str | os.PathLike[str]
_TEMPORARY_SUFFIX = ".partial"


def absolute(name: str, path: Any) -> Path:
    """Return the path that a user gave as the argument `name`, absolute and with `~` expanded.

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
    temporary = path.with_name(f".{uuid.uuid4().hex}{_TEMPORARY_SUFFIX}")
    old = path.stat() if path.exists() else None
    if old and not path.is_file():
        raise InputError(f"{path} is not a plain file: name one.")
    try:
        temporary.touch(0o600 if old else 0o666)
        with open(temporary, "wb") as file:
            if old:
                with contextlib.suppress(OSError):  # then the file stays its owner's alone
                    if temporary.stat().st_gid != old.st_gid:
                        os.chown(temporary, -1, old.st_gid)
                    temporary.chmod(old.st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def remove_leftovers(folder: Path) -> None:
    """Delete what killed processes had half written in a folder. Call it with the folder's lock."""
    for leftover in folder.glob(f".*{_TEMPORARY_SUFFIX}"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Replace the file by one that holds the text in UTF-8."""
    with replacing(path) as file:
        file.write(text.encode())


def write_csv(path: PathLike, rows: Iterable[Sequence[Any]]) -> None:
    """Replace the file by a CSV table of these rows, in which no cell runs as a formula."""
    text = io.StringIO()
    csv.writer(text).writerows([inert(cell) for cell in row] for row in rows)
    write_text(path, text.getvalue())


def inert(cell: Any) -> Any:
    """Return the cell, with an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def distinct(columns: list[str], variables: Sequence[str]) -> list[str]:
    """Return a header of the columns and then the variables, with a prefix if a name is taken."""
    header, taken = dict.fromkeys(columns), {*columns, *variables}
    for name in variables:
        if name in header:
            while name in taken:
                name = f"variables.{name}"
            taken.add(name)
        header[name] = None
    return list(header)


def check_exists(path: Path, kind: str = "file") -> None:
    """Raise an InputError unless `path` is a file. The message calls it a `kind`."""
    if not os.path.isfile(path):
        raise InputError(f"There is no {kind} {path}: check the name and the folder.")


def check_writable(name: str, path: PathLike, in_place: bool = False) -> None:
    """Raise an InputError now if writing the argument `name` would fail after the work is done.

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
