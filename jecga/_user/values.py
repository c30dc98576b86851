"""Reading the numbers that users' functions return, and those that callers hand in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._checks import InputError, shown
from jecga._kernels.shapes import Floats


def unmasked(returned: Any) -> np.ndarray:
    """Convert to an array with NaN for masked entries, where NumPy would drop the mask."""
    if isinstance(returned, list | tuple) and any(map(np.ma.isMaskedArray, returned)):
        return np.array(list(map(unmasked, returned)))
    if np.ma.isMaskedArray(returned) and returned.dtype.kind in "iuf":
        return np.ma.filled(returned.astype(float), np.nan)
    return np.asarray(returned)


def host_values(
    returned: Any, count: int, shape: tuple[int, ...] = ()
) -> Float[np.ndarray, "count ..."]:
    """Convert what a Python objective returned for `count` points to floats of that `shape`."""
    try:
        return _real(unmasked(returned)).reshape(count, *shape)
    except (TypeError, ValueError):
        wanted = "one real number" if count == 1 else f"{count} real numbers, one for each row"
        raise InputError(
            f"objective returned {shown(returned)}: it must return {wanted}."
        ) from None


def constraint_array(returned: Any) -> tuple[np.ndarray, list[np.dtype]]:
    """Return a Python constraint's result as an array, with its type and those of its items."""
    try:
        values = unmasked(returned)
    except ValueError:  # numbers and vectors in one list
        values = np.hstack([unmasked(part).ravel() for part in returned])
    items = returned if isinstance(returned, list | tuple) else []
    return values, [np.asarray(item).dtype for item in (values, *items)]


def check_constraint_kinds(role: str, result: Any, types: list[np.dtype]) -> None:
    """Refuse a constraint's result unless all the `types` in it are those of real numbers."""
    kinds = {each.kind for each in types}
    if "b" in kinds:
        raise InputError(
            f"{role} returned True or False: it must return numbers, which show the way to "
            f"feasibility. For a {'<' if role == 'inequalities' else '='}= b, return a - b."
        )
    if result is None or kinds - set("iuf"):
        raise InputError(f"{role} returned {shown(result)}: it must return real numbers.")


def given_numbers(name: str, given: Any) -> Float[Array | np.ndarray, "..."]:
    """Convert a caller's points or values, which may be traced, to floats with NaN for gaps."""
    try:
        return _filled(given)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name}={shown(given)} is not numeric: give an array of real numbers, not complex "
            "ones or text, and NaN for an evaluation that failed."
        ) from None


def given_values(name: str, given: Any) -> Floats:
    """Convert as `given_numbers` does, and flatten one number, one row or one column."""
    values = given_numbers(name, given)
    return jnp.asarray(values.ravel() if values.squeeze().ndim < 2 else values, float)


def _filled(given: Any) -> Any:
    """Convert nested numbers to floats, with NaN for None, masked entries and pandas's NA."""
    if _is_missing(given):
        return np.array(np.nan)
    if isinstance(given, list | tuple) and not all(isinstance(item, float) for item in given):
        parts = [None if _is_missing(item) else _filled(item) for item in given]
        # One None may stand for a whole point.
        blank = np.full(next((part.shape for part in parts if part is not None), ()), np.nan)
        xp: Any = jnp if any(isinstance(part, jax.core.Tracer) for part in parts) else np
        return xp.array([blank if part is None else part for part in parts])
    if isinstance(given, jax.Array):
        return _real(given)
    values = np.ma.asarray(given if np.ma.isMaskedArray(given) else np.asarray(given))
    if values.dtype == object and values.ndim:
        return _filled(values.tolist())
    return np.where(values.mask, np.nan, _real(np.asarray(values)))


def _is_missing(value: Any) -> bool:
    """Tell whether a value is None, NumPy's `masked` or pandas's NA."""
    return type(value).__name__ in ("NoneType", "MaskedConstant", "NAType")


def _real(values: Any) -> Any:
    """Convert an array to floats. Raise TypeError for text, None and complex numbers."""
    objects = values.flat if values.dtype == object else ()
    if values.dtype.kind in "cSU" or any(each is None or np.iscomplexobj(each) for each in objects):
        raise TypeError
    return values.astype(float)
