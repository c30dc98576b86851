import ast
import re

import pytest
from support import ROOT

import jecga

FILES = "_store.files", "_store.locks", "_store.archives"
# From the top. A module is in the layer that has the longest prefix of its name.
LAYERS = [
    ["_cli"],
    ["studies"],
    ["plots"],
    ["_fit"],
    ["_minimize"],
    ["_batch", "_host", "_store"],
    ["_ask_tell"],
    ["_algorithms"],
    ["_run"],
    ["parts"],
    ["problems"],
    ["", "_user", *(f"_host.{own}" for own in ("calls", "logs", "workers", "arrays")), *FILES],
    ["_kernels"],
    ["_internals"],
]


def depth(module):
    found = [(len(p), place) for place, ps in enumerate(LAYERS) for p in ps if module.startswith(p)]
    return max(found)[1]


def test_imports_point_one_way():
    for path in (ROOT / "jecga").rglob("*.py"):
        own = ".".join(path.relative_to(ROOT / "jecga").parts)
        if own.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jecga"):
                for alias in node.names:
                    name = f"{node.module}.{alias.name}".removeprefix("jecga.")
                    assert depth(name) >= depth(own), f"{path} imports {name}"


def test_what_jax_does_not_promise_is_reached_only_through_the_gate():
    unpromised = r"jaxlib|jax\.(extend|interpreters|_src|experimental|export)\b"
    for path in (ROOT / "jecga").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
            if isinstance(node, ast.Import | ast.ImportFrom):
                package = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [package + alias.name for alias in node.names]
            assert not any(re.match(unpromised, name) for name in names), f"{path}: {names}"


def test_experiments_use_public_names_only():
    # No public name gives the programs, or leaves out one arm.
    excepted = {ROOT / "experiments" / name for name in ("gpu/counts.py", "peers/ablation.py")}
    for path in set((ROOT / "experiments").rglob("*.py")) - excepted:
        private = re.findall(
            r"[\w)]\._(?!_|replace|exit)\w+|from jecga\S* import _\w+", path.read_text()
        )
        assert not private, path


def test_no_file_reaches_for_the_private_attributes_of_another():
    of_libraries = {"_replace", "_make", "_asdict", "_fields", "_actions", "_exit"}
    for path in (ROOT / "jecga").rglob("*.py"):
        for node in ast.walk(ast.parse(text := path.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                inherited = getattr(node.value, "id", None) in ("self", "cls")
                own = re.search(rf"(def |self\.){node.attr}\b", text)
                assert inherited or own or node.attr in of_libraries, f"{path}: {node.attr}"


@pytest.mark.parametrize("module", [jecga, jecga.parts, jecga.plots, jecga.problems, jecga.studies])
def test_every_public_name_exists_and_is_in_the_reference(module):
    words = re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text())
    for name in module.__all__:
        assert hasattr(module, name)
        assert name in words
