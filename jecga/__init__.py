"""Many independent real-coded ECGA optimizations at once, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jecga._host.calls import forks as _forks  # noqa: F401  # it must hear of every fork

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jecga import parts, plots, problems, studies
    from jecga._algorithms.presets import preset
    from jecga._ask_tell.strategy import AskTell
    from jecga._batch.driver import run_batch
    from jecga._batch.progress import Progress
    from jecga._checks import InputError
    from jecga._fit.call import fit
    from jecga._fit.result import Fit
    from jecga._minimize.call import minimize
    from jecga._result import Result, load
    from jecga._user.problem import Problem
    from jecga._user.variables import Choice, Integer, Real

__all__ = [
    "AskTell",
    "Choice",
    "Fit",
    "InputError",
    "Integer",
    "Problem",
    "Progress",
    "Real",
    "Result",
    "fit",
    "load",
    "minimize",
    "parts",
    "plots",
    "preset",
    "problems",
    "run_batch",
    "studies",
]

# Names load on first use, so that `jecga --help` does not wait for JAX.
_HOMES = {
    "AskTell": "_ask_tell.strategy",
    "Choice": "_user.variables",
    "Fit": "_fit.result",
    "InputError": "_checks",
    "Integer": "_user.variables",
    "Problem": "_user.problem",
    "Progress": "_batch.progress",
    "Real": "_user.variables",
    "Result": "_result",
    "fit": "_fit.call",
    "load": "_result",
    "minimize": "_minimize.call",
    "preset": "_algorithms.presets",
    "run_batch": "_batch.driver",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jecga.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"jecga.{name}")
    raise AttributeError(f"module 'jecga' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
