"""The labels and units that pandas, xarray, astropy, pint and unyt attach to numbers."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jecga._checks import InputError, shown


class Axis(NamedTuple):
    """One axis of a labelled array, and the argument that is its `owner`."""

    owner: str
    name: Any  # as xarray gives it, or None
    labels: list[Any]  # empty if it has none

    @property
    def is_numbered(self) -> bool:
        """Whether the labels are 0, 1, 2 and so on, which pandas gives when there are no others."""
        return self.labels == list(range(len(self.labels)))

    def conflicts_with(self, other: "Axis") -> bool:
        """Tell whether pairing by labels would differ from pairing by positions."""
        if self.labels == other.labels:
            return False
        shared = set(self.labels) & set(other.labels)
        if self.is_numbered or other.is_numbered:  # other labels may be numbers by chance
            return len(shared) == len(self.labels) == len(other.labels)
        pairs = zip(self.labels, other.labels, strict=False)
        return any(one != two and (one in shared or two in shared) for one, two in pairs)

    def check_order(self, other: "Axis") -> None:
        """Refuse two axes whose values would be paired against their labels."""
        if self.conflicts_with(other):
            raise InputError(
                f"The index labels of {self.owner}, {shown(self.labels)}, are in another order "
                f"than those of {other.owner}, {shown(other.labels)}: align them, as with "
                ".reindex(), or give .to_numpy() of each to pair the values by position."
            )


def parts_in(owner: str, given: Any) -> Iterator[tuple[str, Any]]:
    """Yield all that nested dicts, lists and tuples hold but bare numbers, with where it is."""
    if not isinstance(given, Mapping | list | tuple):
        yield owner, given
        return
    for key, part in given.items() if isinstance(given, Mapping) else enumerate(given):
        if not isinstance(part, float | int):
            yield from parts_in(f"{owner}[{key!r}]", part)


def axes_of(owner: str, given: Any) -> list[Axis]:
    """Return the axes of a labelled array or table, and none for anything else."""
    if hasattr(given, "axes") and hasattr(given, "iloc"):
        # pandas's NA cannot be compared.
        listed = ([None if type(x).__name__ == "NAType" else x for x in own] for own in given.axes)
        return [Axis(owner, None, labels) for labels in listed]
    if hasattr(given, "dims") and hasattr(given, "coords") and hasattr(given, "shape"):
        coords = given.coords
        return [
            Axis(owner, dim, np.asarray(coords[dim]).tolist() if dim in coords else [])
            for dim in given.dims
        ]
    return []


def unit_of(given: Any) -> Any:
    """Return the unit that an array or a number carries, or None."""
    dtype = getattr(given, "dtype", None)
    if hasattr(given, "attrs"):  # its other attributes may be columns or coordinates
        inner = unit_of(given.data) if hasattr(given, "dims") else getattr(dtype, "units", None)
        return given.attrs.get("units") if inner is None else inner
    if getattr(dtype, "kind", None) in ("m", "M"):  # the "unit" of dates is their resolution
        return None
    unit = getattr(given, "unit", None)
    return getattr(given, "units", None) if unit is None else unit


def check_bare(**given: Any) -> None:
    """Refuse input that would mean something else as bare numbers, paired by their positions."""
    parts = [pair for role, whole in given.items() for pair in parts_in(role, whole)]
    for owner, part in parts:
        if not isinstance(unit := unit_of(part), str | None):  # a text converts nothing
            raise InputError(
                f"{owner} has the unit {str(unit)!r}, which would be dropped: give plain numbers, "
                "in the unit that the function expects."
            )
    axes = [axis for owner, part in parts for axis in axes_of(owner, part)]
    for one, other in itertools.combinations(axes, 2):
        if one.owner != other.owner and (one.name, len(one.labels)) == (
            other.name,
            len(other.labels),
        ):
            one.check_order(other)
