"""Frozen, hashable settings that JAX can take as arguments."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, dataclass_transform

import jax

from jecga import _checks
from jecga._checks import InputError, shown

Check = Callable[[str, Any], Any]


def setting(default: Any, check: Check, *, traced: bool = False) -> Any:
    """A field of a `Part`. A traced one can change without compiling again."""
    return dataclasses.field(default=default, metadata={"check": check, "traced": traced})


def number(default: float, lowest: float, highest: float, *, above: bool = False) -> Any:
    return setting(default, real(lowest, highest, above=above), traced=True)


def count(default: int, lowest: int, highest: int, *, traced: bool = False) -> Any:
    return setting(default, whole(lowest, highest), traced=traced)


def choice(default: str | None, *choices: str | None) -> Any:
    def check(name: str, value: Any) -> str | None:
        if None in choices and (value is None or value is False or value == "none"):
            return None
        return _checks.one_of(name, value, (option or "none" for option in choices))

    return setting(default, check)


def real(lowest: float, highest: float, *, above: bool = False) -> Check:
    return functools.partial(_checks.real_number, lowest=lowest, highest=highest, above=above)


def whole(lowest: int, highest: int) -> Check:
    return functools.partial(_checks.whole_number, lowest=lowest, highest=highest)


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None or value == "none" else check(name, value)


def slot(default: "Part", kind: type, named: Mapping[str, "Part"]) -> Any:
    """A field that holds another part, given as an instance or by name."""

    def check(name: str, value: Any) -> Any:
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
    """Base of all parts. A subclass becomes a frozen dataclass and a pytree, with no decorator.

    Plain annotated fields are static: they must be hashable, and a new value compiles anew.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for field in _fields(self):
            if "check" in field.metadata:
                value = field.metadata["check"](field.name, getattr(self, field.name))
                object.__setattr__(self, field.name, value)

    def settings(self) -> dict[str, Any]:
        """Every setting of this part and of the parts in it, by name."""
        return dict(self._walk())

    def replace(self, **changes: Any) -> Self:
        """A copy with other settings. A name may belong to any part inside this one."""
        changed = self._replace(changes)
        known = changed.settings()
        for name in changes:
            if name not in known:
                raise _checks.unknown("setting", name, known)
        return changed

    def _replace(self, changes: Mapping[str, Any]) -> Self:
        own = {field.name: changes[field.name] for field in _fields(self) if field.name in changes}
        swapped = dataclasses.replace(self, **own)  # type: ignore[type-var]
        inner = {
            name: value._replace(changes)
            for name, value in vars(swapped).items()
            if isinstance(value, Part)
        }
        return dataclasses.replace(swapped, **inner)  # type: ignore[type-var]

    def _walk(self) -> Iterator[tuple[str, Any]]:
        for field in _fields(self):
            value = getattr(self, field.name)
            if not field.name.startswith("_"):
                yield field.name, value
                if isinstance(value, Part):
                    yield from value._walk()

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced, static = self._names()
        return [getattr(self, n) for n in traced], tuple(getattr(self, n) for n in static)

    @classmethod
    def _unflatten(cls, static_values: tuple[Any, ...], traced_values: Any) -> Self:
        # Tracers cannot pass the checks, so go around __init__.
        part = object.__new__(cls)
        traced, static = cls._names()
        vars(part).update(zip(traced + static, (*traced_values, *static_values), strict=True))
        return part

    @classmethod
    @functools.cache
    def _names(cls) -> tuple[list[str], list[str]]:
        traced = [field.name for field in _fields(cls) if field.metadata.get("traced")]
        return traced, [field.name for field in _fields(cls) if field.name not in traced]


def _fields(part: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(part)
