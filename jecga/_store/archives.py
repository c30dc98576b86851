"""Reading stored bytes. Damage is found here, so that no other error is taken for it."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from jecga._checks import InputError

_MOST_COUNTED = 0xFFFF  # members, in the record that ends a zip file


class Damaged(InputError):
    """Some stored bytes are not what jecga writes."""


class Members(dict[str, Any]):
    """The named parts of a stored file. Asking for one that it lacks raises `Damaged`."""

    def __missing__(self, name: str) -> Any:
        """Raise `Damaged` in place of KeyError."""
        raise Damaged(f"It lacks {name}.")


def arrays_in(stored: bytes) -> Members:
    """Return all arrays of an .npz archive, or raise `Damaged` if any byte of them has changed."""
    try:
        failed = zipfile.ZipFile(io.BytesIO(stored)).testzip()
        arrays = Members(np.load(io.BytesIO(stored)))
    except MemoryError:
        raise
    except Exception as error:  # each packing method that a flipped bit can name has its own
        raise Damaged(error) from error
    # No checksum covers the list of members, but the last record says how many there are.
    if failed or int.from_bytes(stored[-12:-10], "little") != min(len(arrays), _MOST_COUNTED):
        raise Damaged("A member is missing or has a wrong checksum.")
    return arrays


def table_in(text: str | bytes) -> Members:
    """Return the JSON object that the text holds, or raise `Damaged`."""
    try:
        return Members(json.loads(text))
    except (ValueError, TypeError) as error:
        raise Damaged(error) from error
