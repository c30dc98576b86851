"""The names under which a checkpoint stores the arrays of a run.

A stored name is the array's path in `engine.Run` as it was when the format was fixed. A field may
be renamed in the code if it gets a line in `_STORED`, and the format then stays as it is. The state
of an algorithm whose `revision` has been raised is not read, and needs no line.
"""

import re

from jax.tree_util import KeyPath, keystr

# From a path in the code to its stored name. Each line renames all below its path, in this order.
_STORED = {
    ".history": ".ledger",
    ".ledger.trace.curve": ".ledger.trace.history",
    ".ledger.trace.grid_passed": ".ledger.trace.checkpoints_passed",
}


def stored_name(path: KeyPath) -> str:
    """Return the name under which a checkpoint stores the array at this path of a run."""
    name = keystr(path)
    for now, stored in _STORED.items():
        name = re.sub(rf"^{re.escape(now)}(?!\w)", stored, name)
    return name
