"""What needs Python 3.14, where annotations are evaluated late. `make test-python` runs it."""

from jecga import Problem


def test_annotations_may_name_what_is_not_defined():
    def objective(x: Undefined) -> Undefined:  # noqa: F821
        return x.sum()

    assert Problem(objective, 0, 1, dim=2).evaluate([[1, 2]]) == 3
