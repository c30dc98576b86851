"""A fit pairs bare numbers by position, so it refuses labels and units that say otherwise."""

from typing import Any

import numpy as np

from jecga._checks import InputError
from jecga._fit.data import Data
from jecga._user.labels import Axis, axes_of, parts_in, unit_of

Units = dict[str, Any]  # by the part of the input that carries each


def check_input(data: Data, x: Any, y: Any, sigma: Any, p0: Any, prediction: Any) -> None:
    """Refuse labels or units that disagree, in the input as given and in a result of the model."""
    correlated = data.whitener is not None
    own = {"x" if data.x is None else "batched x": x}
    _check_labels(data.shape, correlated, y=y, **own, sigma=sigma, p0=p0, prediction=prediction)
    if data.batch == data.shape and data.x is None:
        _check_points_are_last(x, y)
    owner, unit = next(iter(units_in(y=y).items()), ("y", None))
    # What arithmetic makes of a table's column keeps its unit, as a mere note.
    if hasattr(prediction, "attrs") or hasattr(prediction, "quantity"):
        prediction = None
    check_units(units_in(y=y, prediction=prediction), unit, owner)
    if correlated and unit is not None:
        unit = unit**2 if hasattr(unit, "__pow__") else f"{unit}2"
    check_units(units_in(sigma=sigma), unit, owner)


def check_new_predictors(x: Any, units: Units) -> None:
    """Refuse an `x` to predict at, if its parts are not aligned or have not the fit's `units`."""
    for name, unit in units_in(x=x).items():
        check_units({name: unit}, units.get(name), "the x of the fit")
    shapes = (np.shape(part) for _, part in parts_in("x", x))
    _check_labels(next(filter(None, shapes), ()), False, x=x)


def order_of(names: list[str], axis: Axis) -> list[int] | slice:
    """Return the index that puts the axis in the parameters' order: by name, if it has theirs."""
    if sorted(map(str, axis.labels)) == sorted(names):
        return list(map(axis.labels.index, names))
    axis.check_order(Axis("the parameters", None, names))
    return slice(None)


def units_in(**given: Any) -> Units:
    """Return the units of all parts of the arguments that carry one."""
    return {
        name: unit
        for role in given
        for name, part in parts_in(role, given[role])
        if (unit := unit_of(part)) is not None
    }


def check_units(units: Units, wanted: Any, owner: str) -> None:
    """Refuse any unit but the `wanted` one, which `owner` has. None stands for bare numbers.

    Nothing is converted: a sigma of 0.1 K, for one, is not -273.05 degrees Celsius.
    """
    spellings = ["", "dimensionless"] if wanted is None else [str(wanted)]
    for name, unit in units.items():
        if not (str(unit) in spellings or (wanted is not None and unit == wanted)):
            raise InputError(
                f"{name} has the unit {str(unit)!r}, where {owner} calls for "
                f"{spellings[0] or 'none'}, and fit converts no units: give both in the same unit, "
                "or as plain numbers in that unit."
            )


def _check_labels(shape: tuple[int, ...], correlated: bool, **given: Any) -> None:
    """Refuse labels that pair the values of the arguments otherwise than their positions do.

    Args:
        shape: of the points of one data set.
        correlated: sigma is a covariance matrix.
    """
    seen: list[tuple[int, Axis]] = []  # with the axis of y that each lies along, from the end
    for role in given:
        for owner, part in parts_in(role, given[role]):
            axes = axes_of(owner, part)
            for place, axis in enumerate(axes, -len(axes)):
                if role == "p0":
                    if place == -1:  # this axis holds the parameters
                        continue
                    place -= len(shape) - 1
                elif role == "sigma" and correlated:
                    place = -1
                elif role == "batched x":  # its leading axes are those of y
                    place += len(axes) - np.ndim(given["y"])
                elif role == "x" and part.shape != shape:
                    if shape.count(part.shape[place]) != 1:
                        continue
                    place = shape.index(part.shape[place]) - len(shape)
                for known, other in seen:
                    if known == place:
                        other.check_order(axis)
                    elif other.name == axis.name is not None:
                        raise InputError(
                            f"The dimension {axis.name!r} is not the same axis in {other.owner} as "
                            f"in {owner}: transpose or broadcast them to align, with the data sets "
                            "first and the points last."
                        )
                seen.append((place, axis))


def _check_points_are_last(x: Any, y: Any) -> None:
    """Refuse a square table whose rows have the labels of `x`, since a row is one data set."""
    axes = axes_of("y", y)
    if axes and not axes[0].is_numbered and axes[0].labels != axes[1].labels:
        for owner, part in parts_in("x", x):
            listed = [axis.labels for axis in axes_of(owner, part)]
            if axes[0].labels in [np.asarray(part).tolist(), *listed]:
                raise InputError(
                    f"The index of y has the labels of {owner}, but each row of y is a data set: "
                    "give y.T, or y.to_numpy() if the rows are the data sets."
                )
