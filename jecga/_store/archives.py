"""Reading stored bytes. Damage is found here, so that no other error is taken for it."""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np

from jecga._checks import InputError

# What zipfile and NumPy raise for bad bytes in memory. A flipped bit may ask for a feature of the
# zip format that Python has not implemented.
_UNPARSED = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    OverflowError,
    NotImplementedError,
)
_ENCRYPTED = 1  # among a member's flags
_END_RECORD, _MANY_MEMBERS = b"PK\5\6", 0xFFFF


class Damaged(InputError):
    """Bytes that are not what jecga writes."""


class _Members(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise Damaged(f"It lacks {name}.")


def arrays_in(stored: bytes) -> dict[str, Any]:
    """All those of an .npz archive. Asking for another raises `Damaged`."""
    arrays = _Members()
    try:
        with zipfile.ZipFile(io.BytesIO(stored)) as archive:
            _check_directory(archive.infolist(), stored[-22:])
            for member in archive.infolist():
                content = io.BytesIO(archive.read(member))  # whole, so that its checksum is tested
                arrays[member.filename.removesuffix(".npy")] = np.lib.format.read_array(content)
    except _UNPARSED as error:
        raise Damaged(str(error)) from error
    return arrays


def table_in(text: str | bytes, *keys: str) -> dict[str, Any]:
    """A JSON object that has these keys."""
    try:
        return with_keys(json.loads(text), *keys)
    except ValueError as error:
        raise Damaged(str(error)) from error


def with_keys(table: Any, *keys: str) -> dict[str, Any]:
    if not isinstance(table, dict) or not table.keys() >= set(keys):
        raise Damaged(f"It lacks one of {', '.join(keys)}.")
    return table


def _check_directory(members: list[zipfile.ZipInfo], end: bytes) -> None:
    """No checksum covers it."""
    count = int.from_bytes(end[10:12], "little")
    if end.startswith(_END_RECORD) and count not in (len(members), _MANY_MEMBERS):
        raise zipfile.BadZipFile("Some members are missing.")
    for member in members:
        known = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not known or member.flag_bits & _ENCRYPTED:
            raise zipfile.BadZipFile(f"{member.filename} is not packed as NumPy packs it.")
