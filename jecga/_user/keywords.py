"""Refusing a keyword of SciPy or lmfit with the name that takes its place."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jecga import _checks
from jecga._checks import InputError
from jecga._user.signatures import signature_of


def refuse_unknown(
    function: Callable[..., Any],
    given: Iterable[str],
    instead: Mapping[str, str],
    others: Iterable[str] = (),
) -> None:
    """Raise for the first of the `given` keywords, none of which `function` names.

    Args:
        instead: maps other libraries' keywords, several to a string, to what to do here.
        others: keywords that the function takes beside those that it names.
    """
    advice = {name: remedy for names, remedy in instead.items() for name in names.split()}
    for name in given:
        if name in advice:
            raise InputError(f"{function.__name__} takes no {name}=: {advice[name]}.")
        signature = signature_of(function)
        assert signature is not None
        named = [
            p.name
            for p in signature.parameters.values()
            if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]
        raise _checks.unknown("keyword", name, [*named, *others])
