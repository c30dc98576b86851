"""The names under which a checkpoint stores the arrays of a run, in each of its versions.

A stored name is the array's path in `engine.Run` as it was when the format was fixed. A field may
be renamed in the code if it gets a line in `_STORED`, and the format then stays as it is. The state
of an algorithm whose `revision` has been raised is not read, and needs no line.
"""

import re
from typing import Any

from jax.tree_util import KeyPath, keystr

# From a path in the code to its stored name. Each line renames all below its path, in this order.
_STORED = {
    ".history": ".ledger",
    ".ledger.trace.curve": ".ledger.trace.history",
    ".ledger.trace.grid_passed": ".ledger.trace.checkpoints_passed",
}
# From a name in versions 1 and 2 to that in version 3, likewise. Only the papers' presets have kept
# their revision since then, so these are the names of their state under constraints.
_BEFORE_VERSION_3 = {
    ".state.standing": ".state.ranking",
    ".state.turns.descents": ".state.turns.runs",
    ".state.turns.record": ".state.turns.best_fitness",
    ".state.turns": ".state.scheduler",
    ".state.descent.slopes": ".state.descent.jacobian",
    ".state.descent.pairs.moves": ".state.descent.pairs.s",
    ".state.descent.pairs.bends": ".state.descent.pairs.y",
    ".state.descent.last_slope": ".state.descent.last_gradient",
    ".state.descent.bending": ".state.descent.nonlinearity",
    ".state.descent": ".state.sqp",
}


def stored_name(path: KeyPath) -> str:
    """Return the name under which a checkpoint stores the array at this path of a run."""
    return _renamed(keystr(path), _STORED)


def in_version_3(arrays: dict[str, Any]) -> dict[str, Any]:
    """Return the arrays of a checkpoint of version 1 or 2 under the names of version 3."""
    return {_renamed(name, _BEFORE_VERSION_3): array for name, array in arrays.items()}


def _renamed(name: str, table: dict[str, str]) -> str:
    for old, new in table.items():
        name = re.sub(rf"^{re.escape(old)}(?!\w)", new, name)
    return name
