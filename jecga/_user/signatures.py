"""Reading a function's parameters, and refusing the keywords that it does not have."""

import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jecga._checks import InputError, unknown


def signature_of(function: Callable[..., Any], wrapped: bool = True) -> inspect.Signature | None:
    """Return a function's signature, or None for a compiled one that has none.

    If `wrapped`, a decorated function gives the signature of the one inside.
    """
    options: dict[str, Any] = {"follow_wrapped": wrapped}
    if sys.version_info >= (3, 14):  # annotations may name what only a type checker imports
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        return inspect.signature(function, **options)
    except (TypeError, ValueError):
        return None


def refuse_unknown(
    function: Callable[..., Any],
    given: Iterable[str],
    instead: Mapping[str, str],
    others: Iterable[str] = (),
) -> None:
    """Raise an `InputError` for the first of the `given` keywords, if there is any.

    Args:
        function: one of our public functions or classes, which has none of those keywords.
        given: what its `**keywords` have caught.
        instead: maps other libraries' keywords, several to a string, to what to do here.
        others: keywords that the function takes beside those in its signature.
    """
    for name in given:
        for names, remedy in instead.items():
            if name in names.split():
                raise InputError(f"{function.__name__} takes no {name}=: {remedy}.")
        parameters = inspect.signature(function).parameters.values()
        named = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        raise unknown("keyword", name, [*named, *others])
