"""A fit pairs bare numbers by position, so it refuses labels and units that say otherwise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jecga._checks import InputError, shown
from jecga._user.labels import Axis, axes_of, parts_in, unit_of

_PURE_NUMBERS = "", "dimensionless"


def check_labels(shape: tuple[int, ...], given: dict[str, Any], correlated: bool = False) -> None:
    """Refuse labels that pair the values otherwise than their positions do.

    Args:
        shape: of the points of one data set.
        given: any of y, sigma, p0, x and the model's result, by name.
        correlated: sigma is a covariance matrix.
    """
    seen: list[tuple[int, Axis]] = []  # with the axis of y that each lies along, from the end
    for role, whole in given.items():
        for owner, part in parts_in(role, whole):
            axes = axes_of(owner, part)
            for number, axis in enumerate(axes):
                place, length = number - len(axes), np.shape(part)[number]
                if role == "p0":
                    place -= len(shape) - 1  # its last axis holds the parameters
                    if place >= -len(shape):
                        continue
                elif role == "sigma" and correlated:
                    place = -1
                elif role == "x" and np.shape(part) != shape:
                    if shape.count(length) != 1:
                        continue
                    place = shape.index(length) - len(shape)
                for known, other in seen:
                    _check_pair(other, axis, known == place)
                seen.append((place, axis))


def _check_pair(one: Axis, other: Axis, paired: bool) -> None:
    if paired:
        one.check_order(other)
    if not paired and one.name is not None and one.name == other.name:
        raise InputError(
            f"The dimension {one.name!r} is not the same axis in {one.owner} as in {other.owner}: "
            "transpose or broadcast them to align, with the data sets first and the points last."
        )


def check_points_are_last(x: Any, y: Any) -> None:
    """Refuse a square table whose rows have the labels of `x`, since a row is one data set."""
    axes = axes_of("y", y)
    if len(axes) == 2 and not axes[0].is_numbered and axes[0].labels != axes[1].labels:
        for owner, part in parts_in("x", x):
            listed = [np.asarray(part).tolist()] if np.shape(part) == np.shape(y)[1:] else []
            if axes[0].labels in listed + [axis.labels for axis in axes_of(owner, part)]:
                raise InputError(
                    f"The index of y has the labels of {owner}, but each row of y is a data set: "
                    "give y.T, or y.to_numpy() if the rows are the data sets."
                )


def order_of(names: Sequence[str], axis: Axis) -> list[int]:
    """Return the place on the axis of each parameter: by name if the labels are the names."""
    if len(axis.labels) == len(names) and set(axis.labels) == set(names):
        return [axis.labels.index(name) for name in names]
    if axis.conflicts_with(Axis("", None, list(names))):
        raise InputError(
            f"{axis.owner} has the labels {shown(axis.labels)}, and the parameters are "
            f"{', '.join(names)}: label it with those names, or give .to_numpy() in their order."
        )
    return list(range(len(names)))


def units_in(owner: str, given: Any) -> dict[str, Any]:
    """Return the units of those of its parts that carry one."""
    units = ((name, unit_of(part)) for name, part in parts_in(owner, given))
    return {name: unit for name, unit in units if unit is not None}


def check_units(units: dict[str, Any], owner: str, wanted: Any, squared: bool = False) -> None:
    """Refuse any unit but the `wanted` one, which `owner` has. None stands for bare numbers.

    Nothing is converted: a sigma of 0.1 K, for one, is not -273.05 degrees Celsius.
    """
    if squared and wanted is not None:
        wanted = wanted**2 if hasattr(wanted, "__pow__") else f"{wanted}2"
    for name, unit in units.items():
        if str(unit) in _PURE_NUMBERS if wanted is None else str(unit) == str(wanted):
            continue
        if wanted is None or type(unit) is str or not unit == wanted:  # noqa: SIM201
            theirs = "none" if wanted is None else repr(str(wanted))
            raise InputError(
                f"{name} has the unit {str(unit)!r}, where {owner} calls for {theirs}, and fit "
                "converts no units: give both in the same unit, or as plain numbers in that unit."
            )
