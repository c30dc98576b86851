"""Many independent real-coded ECGA optimizations at once, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jecga import parts, plots, problems, studies
    from jecga._algorithms.presets import preset
    from jecga._ask_tell import AskTell
    from jecga._batch.driver import Progress, run_batch
    from jecga._checks import InputError
    from jecga._problem import Problem
    from jecga._result import Result, load

__all__ = [
    "AskTell",
    "InputError",
    "Problem",
    "Progress",
    "Result",
    "load",
    "parts",
    "plots",
    "preset",
    "problems",
    "run_batch",
    "studies",
]

# Names load on first use, so that `jecga --help` does not wait for JAX.
_HOMES = {
    "AskTell": "_ask_tell",
    "InputError": "_checks",
    "Problem": "_problem",
    "Progress": "_batch.driver",
    "Result": "_result",
    "load": "_result",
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
