"""Problem files as modules that any process can import, such as a pool's spawned worker.

The name of such a module holds its file's path, so importing this package is all that it takes.
"""

import os
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path
from typing import Any


def spec_of(path: Path) -> ModuleSpec | None:
    """Return the import specification of a problem's file, under a name that holds its path."""
    name = f"{__name__}.at_{os.fsencode(path.resolve()).hex()}"
    return spec_from_file_location(name, path, loader=_Importer())


class _Importer(Loader):
    """Finds and loads the modules that `spec_of` names."""

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> ModuleSpec | None:
        """Return the specification of such a module, and let it import from its own folder."""
        package, _dot, path = fullname.partition(".at_")
        if package != __name__ or not path:
            return None
        file = Path(os.fsdecode(bytes.fromhex(path)))
        if str(file.parent) not in sys.path:
            sys.path.insert(0, str(file.parent))
        return spec_of(file)

    def exec_module(self, module: Any) -> None:
        """Run the module's source itself: cached bytecode can miss an edit within a second."""
        exec(compile(Path(module.__file__).read_bytes(), module.__file__, "exec"), vars(module))


sys.meta_path.append(_Importer())
