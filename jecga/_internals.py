"""The gate before all that JAX does not promise. Each use of it has a plain fallback."""

import importlib
import logging
import os
from typing import Any

_SETTING = os.environ.get("JECGA_JAX_INTERNALS", "")
if _SETTING not in ("", "0", "1"):
    raise ValueError(
        f"JECGA_JAX_INTERNALS={_SETTING!r} is not allowed: give 0 to keep jecga to what JAX "
        "promises, or 1, which is the default."
    )

ON = _SETTING != "0"
lacking: set[str] = set()  # the modules that were wanted, and that this JAX does not have


def find(path: str, *names: str) -> Any:
    """Import a module that JAX does not promise, and that must have these `names` in it.

    Returns None if internals are turned off, or if the module or one of the names is gone.
    """
    if not ON:
        return None
    try:
        module = importlib.import_module(path)
        for name in names:
            getattr(module, name)
    except (ImportError, AttributeError) as error:
        lacking.add(path)
        logging.getLogger("jecga").warning(
            "jecga: doing without %s (%s). See JECGA_JAX_INTERNALS in the manual.", path, error
        )
        return None
    return module
