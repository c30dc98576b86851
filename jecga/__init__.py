"""Many independent real-coded ECGA optimizations at once, in JAX."""

import lazy_loader

from jecga._host.calls import forks as _forks  # noqa: F401  # it must hear of every fork

__version__ = "0.1.0"

# The names in __init__.pyi load on first use, so that `jecga --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
