"""The command `jecga list`."""

import json
import textwrap
from argparse import Namespace

from jecga import problems
from jecga._algorithms.presets import DEFAULT, DESCRIPTIONS, plain_settings, preset


def execute(arguments: Namespace) -> None:
    """Print one algorithm's settings, or else the names of all algorithms and problems."""
    if (chosen := arguments.algorithm) is not None:
        settings = plain_settings(preset(chosen)) | (
            {"parallel": None} if chosen == DEFAULT else {}
        )
        print(f"Settings of {chosen}, to change with --set NAME=VALUE:")
        for name, value in settings.items():
            text = value if isinstance(value, str) else json.dumps(value).replace("null", "none")
            print(f"  {name:<26}{text}")
        return
    print("Algorithms (`jecga list NAME` shows the settings):")
    for name, description in DESCRIPTIONS.items():
        print(f"  {name:<10}{description}{' (the default)' * (name == DEFAULT)}")
    print("\nProblems (or give a .py file, or a table of generating units):")
    listed = textwrap.fill(" ".join(problems.names()), 78, break_on_hyphens=False)
    print(textwrap.indent(listed, "  "))
