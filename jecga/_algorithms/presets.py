"""Each paper's algorithm, as a choice of parts."""

from typing import Any

from jecga import _checks
from jecga._algorithms.papers.ecga import ECGA
from jecga._algorithms.portfolio.algorithm import Auto
from jecga._checks import InputError, shown
from jecga._run.algorithm import Algorithm
from jecga.parts._settings import Part

DEFAULT = "auto"

# Virtual chromosomes can revive a collapsed population, so these never stop as converged.
_EXPECTED = {"discretizer": "ev", "virtual_share": 0.1, "tolerance": None}
_RECIPES: dict[str, tuple[str, dict[str, Any]]] = {
    "sod": ("split-on-demand bins (Chen & Chen)", {"local_search": "polish"}),
    "fhh": ("fixed-height bins (Chen & Chen)", {"discretizer": "fhh", "local_search": "polish"}),
    "fwh": ("fixed-width bins (Chen & Chen)", {"discretizer": "fwh", "local_search": "polish"}),
    "ev-fhh": ("bins of equal expected value (Su & Yu)", _EXPECTED),
    "dev-fhh": ("ev-fhh with the differential model", _EXPECTED | {"differential": True}),
    "ev-sod": ("random cuts by expected value (Su & Yu)", _EXPECTED | {"splitting": "sod"}),
    "dev-sod": (
        "ev-sod with the differential model",
        _EXPECTED | {"splitting": "sod", "differential": True, "epsilon": 0.9935},
    ),
    "simple": (
        "five equal bins and restricted tournaments (Fossati et al.)",
        {"discretizer": "fwh", "bins": 5, "replacement": "rtr"},
    ),
    "mixture": (
        "a Gaussian mixture for each group (Lanzi et al.)",
        {"model": "mixture", "selection": "truncation", "replacement": "rtr"},
    ),
    "discrete": ("chi-ary ECGA for integers, with SoD for any reals", {"crossover_probability": 1}),
}

DESCRIPTIONS = {"auto": "ours: learns the groups, and shares the budget among several searches"}
DESCRIPTIONS |= {name: description for name, (description, _) in _RECIPES.items()}


def preset(name: str, /, **settings: Any) -> Algorithm:
    """Return the frozen settings of a named algorithm, to pass as `algorithm=`.

    Args:
        name: `"auto"`, or one of the papers' algorithms: `"sod"`, `"fhh"`, `"fwh"`, `"ev-fhh"`,
            `"dev-fhh"`, `"ev-sod"`, `"dev-sod"`, `"simple"`, `"mixture"` or `"discrete"`.
        **settings: Settings to change, or parts to swap, by name. `.settings()` lists them.

    Returns:
        The algorithm. It can be hashed, compared, and changed further by `.replace(...)`.

    Raises:
        InputError: If the name or a setting is unknown, or a value is out of its range.

    Example:
        >>> preset("sod", population_size=400, local_search=None).settings()["gamma"]
        0.5
    """
    name = _checks.one_of("algorithm", name, DESCRIPTIONS)
    if name == "auto":
        return Auto(name).replace(**settings)
    return ECGA(name).replace(**_RECIPES[name][1]).replace(**settings)


def as_algorithm(algorithm: Any) -> Algorithm:
    """Return the algorithm that a user gave, either by its preset's name or as itself."""
    if isinstance(algorithm, str):
        return preset(algorithm)
    if not isinstance(algorithm, Algorithm):
        raise InputError(
            f"algorithm={shown(algorithm)} is not an algorithm: give a name such as 'sod', "
            "or what jecga.preset returns."
        )
    return algorithm


def plain_settings(algorithm: Algorithm) -> dict[str, Any]:
    """Return an algorithm's settings as JSON values, with each part given by its class's name."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if isinstance(value, Part):
            return type(value).__name__
        if value is None or isinstance(value, int | float | str):
            return value
        return getattr(value, "__name__", None) or repr(value)

    return {name: plain(value) for name, value in algorithm.settings().items()}
