"""Frozen, hashable settings that JAX can take as arguments."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, dataclass_transform

import jax

from jecga import _checks
from jecga._checks import InputError, shown

Check = Callable[[str, Any], Any]


def setting(default: Any, check: Check, *, traced: bool = False) -> Any:
    """Declare a field of a `Part`, whose value is what `check(name, value)` returns.

    A `traced` one can change without compiling again.
    """
    return dataclasses.field(default=default, metadata={"check": check, "traced": traced})


def number(default: float, lowest: float, highest: float, *, above: bool = False) -> Any:
    """Declare a traced setting that is a real number in this range."""
    return setting(default, real(lowest, highest, above=above), traced=True)


def count(default: int, lowest: int, highest: int, *, traced: bool = False) -> Any:
    """Declare a setting that is a whole number in this range."""
    return setting(default, whole(lowest, highest), traced=traced)


def choice(default: str | None, *choices: str | None) -> Any:
    """Declare a setting that is one of some names. None among them is also spelled "none"."""

    def check(name: str, value: Any) -> str | None:
        if None in choices and (value is None or value is False or value == "none"):
            return None
        return _checks.one_of(name, value, (option or "none" for option in choices))

    return setting(default, check)


def real(lowest: float, highest: float, *, above: bool = False) -> Check:
    """Return the check of a real number in this range, which leaves out `lowest` if `above`."""
    return functools.partial(_checks.real_number, lowest=lowest, highest=highest, above=above)


def whole(lowest: int, highest: int) -> Check:
    """Return the check of a whole number in this range."""
    return functools.partial(_checks.whole_number, lowest=lowest, highest=highest)


def optional(check: Check) -> Check:
    """Return a check that also lets None and "none" pass, as None."""
    return lambda name, value: None if value is None or value == "none" else check(name, value)


def slot(default: "Part", kind: type, named: Mapping[str, "Part"]) -> Any:
    """Declare a setting that holds another part of this `kind`, given as an instance or by name."""

    def check(name: str, value: Any) -> Any:
        """Return the part that the value is or names, or refuse it."""
        if isinstance(value, str):
            return named[_checks.one_of(name, value, named)]
        if not isinstance(value, kind):
            raise InputError(
                f"{name}={shown(value)} is not a {kind.__name__}: give an instance of one, "
                f"or a name from {', '.join(named)}."
            )
        return value

    return setting(default, check, traced=True)


@dataclass_transform(frozen_default=True)
class Part:
    """The base of all parts. A subclass becomes a frozen dataclass and a pytree, with no decorator.

    Plain annotated fields are static: they must be hashable, and a new value compiles anew.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        """Make a new subclass a frozen dataclass, and a pytree of its traced fields."""
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))
        traced = [field.name for field in fields if field.metadata.get("traced")]
        static = [field.name for field in fields if field.name not in traced]

        def flatten(part: Part) -> tuple[Any, ...]:
            return tuple(tuple(getattr(part, name) for name in names) for names in (traced, static))

        def unflatten(static_values: Any, traced_values: Any) -> Part:
            part = object.__new__(cls)  # tracers cannot pass the checks in __init__
            vars(part).update(zip(traced + static, (*traced_values, *static_values), strict=True))
            return part

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        """Check each setting, and keep it in the form that its check returns."""
        for field in dataclasses.fields(self):
            if check := field.metadata.get("check"):
                vars(self)[field.name] = check(field.name, getattr(self, field.name))

    def settings(self) -> dict[str, Any]:
        """Return every setting of this part and of the parts in it, by name."""
        found = {}
        for field in dataclasses.fields(self):
            if not field.name.startswith("_"):
                found[field.name] = value = getattr(self, field.name)
                found |= value.settings() if isinstance(value, Part) else {}
        return found

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other settings.

        Args:
            **changes: the new values. A name may belong to any part inside this one.

        Raises:
            InputError: if no part has such a setting, or a value is not allowed.
        """
        changed = self._replace(changes)
        for name in changes.keys() - (known := changed.settings()):
            raise _checks.unknown("setting", name, known)
        return changed

    def _replace(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy in which this part, and then each part in it, takes its own `changes`."""
        own = {name: value for name, value in changes.items() if name in vars(self)}
        swapped = dataclasses.replace(self, **own)
        inner = {
            name: value._replace(changes)
            for name, value in vars(swapped).items()
            if isinstance(value, Part)
        }
        return dataclasses.replace(swapped, **inner)
