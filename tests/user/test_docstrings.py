"""The public classes describe each argument, and their examples are true."""

import doctest
import inspect

import jax
import pytest

import jecga
from jecga import parts

CLASSES = [jecga.Problem, jecga.Real, jecga.Integer, jecga.Choice, jecga.AskTell]
METHODS = [
    jecga.Problem.from_python,
    jecga.Problem.with_args,
    jecga.Problem.evaluate,
    jecga.AskTell.init,
    jecga.AskTell.ask,
    jecga.AskTell.tell,
    parts.Discretizer.split,
    parts.Model.breed,
    parts.Replacement.merge,
    parts.Selection.select,
]


@pytest.mark.parametrize("public", [*CLASSES, *METHODS, *map(vars(parts).get, parts.__all__)])
def test_each_argument_is_described(public):
    lines = inspect.getdoc(public).splitlines()
    headings = (line.partition(":")[0] for line in lines if line.startswith("    ") and ":" in line)
    described = {name.strip(" *") for heading in headings for name in heading.split(",")}
    names = {name for name in inspect.signature(public).parameters if not name.startswith("_")}
    assert names - {"self", "unknown"} <= described


@pytest.mark.parametrize("public", [*CLASSES, jecga.Problem.from_python])
def test_the_example_is_true(public, quick_compile):
    names = {"jax": jax, "jecga": jecga}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
