"""Logs that other programs change, that cannot be written, and that are read again."""

import csv
import dataclasses
import enum
import functools
import io
import math
import os
import resource
import signal
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import small

import jecga
from jecga import InputError
from jecga._host.logs.journal import Journal
from jecga._host.logs.reader import read_log
from jecga._store import files
from jecga._user.problem import columns_of

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = jecga.Problem.from_python(sum, -2, 2, dim=2)
POINTS = np.random.default_rng(0).uniform(-2, 2, (12, 2))
VALUES = 1500 + 10 * np.sum(POINTS**2, axis=1)


def opened(log=None, checkpoint=None, problem=PLAIN, spent=0, skips=False):
    journal, seeds = Journal(), np.array([2**62 + 1])
    if log is not None:
        journal.open_log(log, columns_of(problem), seeds)
    if checkpoint is not None:
        journal.resume(journal.open(checkpoint, columns_of(problem), seeds), [spent], skips)
    return journal


def write(journal, rows=range(12), error=""):
    for row in rows:
        journal.write(0, row + 1, POINTS[row], VALUES[row], 0.25, error)


def read(path, problem=PLAIN):
    return read_log(path, columns_of(problem), problem.lower, problem.upper)


def rows_in(path):
    return list(csv.reader(path.read_text("utf-8-sig").splitlines()))


def numbers_in(path):
    return sorted(int(row[2]) for row in rows_in(path)[1:])


def resave(path, form="{:.15g}", mark=".", encoding="utf-8", keep=slice(None), **dialect):
    """Replace the file, as a spreadsheet does."""

    def shown(cell):
        return form.format(float(cell)).replace(".", mark) if cell[-1:].isdigit() else cell

    (header, *rows), text = rows_in(path), io.StringIO()
    rows = [[row[0], shown(row[1]), row[2], *map(shown, row[3:])] for row in rows[keep]]
    csv.writer(text, **dialect).writerows([header, *rows])
    files.write_text(path, "")
    path.write_bytes(text.getvalue().encode(encoding))


EDITS = {
    "replaced": resave,
    "rounded": functools.partial(resave, form="{:,.2f}"),
    "from an older view": functools.partial(resave, keep=slice(2)),
    "sorted": functools.partial(resave, keep=slice(None, None, -1), encoding="utf-8-sig"),
    "quoted": functools.partial(resave, quoting=csv.QUOTE_ALL),
    "emptied": lambda path: path.write_bytes(b""),
    "without its line end": lambda path: path.write_bytes(path.read_bytes().rstrip()),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-30]),
    "renamed": lambda path: path.rename(path.with_suffix(".old")),
    "deleted": Path.unlink,
}
FOREIGN = {
    "semicolons": {"delimiter": ";", "mark": ","},
    "decimal commas": {"mark": ","},
    "utf-16": {"encoding": "utf-16"},
    "carriage returns": {"lineterminator": "\r"},
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("after", [5, 12])
def test_a_log_that_is_changed_during_the_run_has_each_row_once(edit, after, tmp_path):
    with (journal := opened(log := tmp_path / "log.csv")):
        write(journal, range(after))
        EDITS[edit](log)
        write(journal, range(after, 12))
    assert numbers_in(log) == list(range(1, 13))
    np.testing.assert_allclose(np.sort(read(log)[1][:, 0]), np.sort(VALUES), atol=0.005)


@pytest.mark.parametrize("edit", ["deleted", "renamed", "emptied"])
def test_a_private_log_stays_private(edit, tmp_path):
    (log := tmp_path / "log.csv").touch(0o600)
    write(journal := opened(log), [0])
    EDITS[edit](log)
    write(journal, [1])
    assert log.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("dialect", FOREIGN)
def test_another_dialect_is_refused_at_the_start_and_left_alone_later(dialect, tmp_path):
    with (journal := opened(log := tmp_path / "log.csv")):
        write(journal, range(5))
        resave(log, **FOREIGN[dialect])
        saved = log.read_bytes()
        with pytest.raises(InputError, match="left as it is"):
            opened(log)
        with pytest.warns(UserWarning, match=r"log-2\.csv"):
            write(journal, range(5, 12))
    assert log.read_bytes() == saved
    np.testing.assert_array_equal(read(tmp_path / "log-2.csv")[0], POINTS)
    np.testing.assert_allclose(read(log)[0], POINTS[:5], 1e-14)


@pytest.mark.parametrize("edit", EDITS)
def test_a_resume_copies_only_the_rows_that_the_log_lacks(edit, tmp_path):
    files = tmp_path / "log.csv", tmp_path / "calls.csv"
    write(opened(*files), range(8))
    EDITS[edit](files[0])
    write(opened(*files), range(8, 12))
    assert numbers_in(files[0]) == list(range(1, 13))


def test_a_letter_that_was_cut_and_a_damaged_journal_stop_no_resume(tmp_path):
    files = log, calls = tmp_path / "log.csv", tmp_path / "calls.csv"
    write(journal := opened(*files), range(3))
    write(journal, [3], "OSError: \N{EURO SIGN}")
    log.write_bytes(log.read_bytes()[:-2])
    calls.write_bytes(calls.read_bytes().replace(b",2,", b",\xff,"))
    for row in 4, 5:
        write(journal := opened(*files), [row])
    assert [bool(journal.recalled(0, point)) for point in POINTS[:3]] == [True, False, True]
    np.testing.assert_array_equal(read(log)[0], POINTS[:6])
    log.write_bytes(log.read_bytes().replace(b"OSError", "d\xe9faut".encode("cp1252")))
    with pytest.raises(InputError, match="UTF-8"):
        opened(log)


def test_batches_that_share_a_log_keep_their_equal_rows(tmp_path):
    one, other = opened(log := tmp_path / "log.csv"), opened(log, tmp_path / "calls.csv")
    for row in range(12):
        write(one, [row])
        write(other, [row])
    resave(log)
    write(opened(log))
    opened(log, tmp_path / "calls.csv")
    assert numbers_in(log) == sorted([*range(1, 13)] * 3)


def test_two_problems_that_begin_one_log_at_once_get_a_file_each(tmp_path):
    wider = jecga.Problem.from_python(sum, -2, 2, dim=3)
    one, other = opened(log := tmp_path / "log.csv"), opened(log, problem=wider)
    with pytest.warns(UserWarning, match=r"go to .*log-2\.csv"):
        for row in range(3):
            write(one, [row])
            other.write(0, row + 1, np.zeros(3), 1.0, 1)
    assert [numbers_in(path) for path in tmp_path.iterdir()] == [[1, 2, 3]] * 2
    with pytest.raises(InputError, match="checkpoint's own"):
        opened(tmp_path / "calls.csv", tmp_path / "calls.csv")


def test_rows_of_another_function_do_not_pass_for_those_of_the_journal(tmp_path):
    write(opened(checkpoint=tmp_path / "calls.csv"), [0])
    opened(log := tmp_path / "log.csv").write(0, 1, POINTS[0], 7.5, 0.25)
    opened(log, tmp_path / "calls.csv")
    assert read(log)[1].tolist() == [[7.5], [VALUES[0]]]


@pytest.fixture
def limit_size():
    """Return a function that makes any longer file fail to grow, as on a full disk."""
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    yield lambda size=before[0]: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, before)
    signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("size", [0, 20, 300])
def test_rows_that_a_full_disk_held_back_arrive_later(size, limit_size, tmp_path):
    with (journal := opened(log := tmp_path / "log.csv")):
        limit_size(size)
        with pytest.warns(UserWarning, match="could not be written"):
            write(journal)
        limit_size()
    np.testing.assert_array_equal(read(log)[0], POINTS)


@pytest.mark.parametrize("size", [300, 800])
def test_rows_that_never_fit_come_with_the_error(size, limit_size, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    journal = opened(log := tmp_path / "log.csv")
    limit_size(size)
    with (
        pytest.raises(OSError, match="could not take") as caught,
        journal,
        pytest.warns(UserWarning),
    ):
        write(journal)
    limit_size()
    (rest := tmp_path / "rest.csv").write_text(caught.value.rows)
    np.testing.assert_array_equal(np.vstack([read(log)[0], read(rest)[0]]), POINTS)
    rescued = [path.read_text() for path in tmp_path.glob("*-log.csv")]
    assert rescued == [caught.value.rows] * (size == 800)


def test_a_log_that_stays_unwritable_costs_no_result(tmp_path, monkeypatch, quick_compile):
    def objective(x):
        calls.append(x)
        if len(calls) == 30:
            log.rename(tmp_path / "first.csv")
            log.mkdir()
        return x @ x

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    calls, log = [], tmp_path / "log.csv"
    problem = jecga.Problem.from_python(objective, -1, 1, dim=2)
    with pytest.raises(OSError, match="100 rows") as caught, pytest.warns(UserWarning):
        jecga.run_batch(problem, [0], algorithm=small("sod"), budget=100, log=log)
    assert caught.value.partial_result.best_fitness[0] == min(x @ x for x in calls)
    np.testing.assert_array_equal(read(next(tmp_path.glob("*-log.csv")))[0], calls)


def test_what_cannot_be_a_log_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "file").touch()
    for name in ".", "pipe", "file/log.csv", "x" * 300:
        with pytest.raises(InputError, match="cannot be written"):
            opened(tmp_path / name)


@given(
    st.lists(st.booleans(), max_size=1),
    st.sampled_from([0, 1, 9, 10]),
    st.integers(0, 1),
    st.booleans(),
)
def test_skipped_failures_are_replayed_but_for_an_outage(first, last_failures, spent, skips):
    worked = [*first, True] + [False] * last_failures
    with tempfile.TemporaryDirectory() as folder:
        journal = opened(checkpoint=(path := Path(folder, "calls.csv")))
        for row, success in enumerate(worked):
            write(journal, [row], "" if success else "OSError: down")
        journal = opened(checkpoint=path, spent=spent, skips=skips)
    for row, success in list(enumerate(worked))[spent:]:
        replayed = journal.recalled(0, POINTS[row]) is not None
        assert replayed == (success or (skips and (any(worked[row:]) or last_failures < 10)))


def test_an_outage_is_tried_again_after_a_second_crash_too(tmp_path):
    write(opened(checkpoint=(path := tmp_path / "calls.csv")), range(12), "OSError: down")
    write(opened(checkpoint=path, skips=True), range(2))
    journal = opened(checkpoint=path, skips=True)
    assert [bool(journal.recalled(0, point)) for point in POINTS[:4]] == [True, True, False, False]


def test_a_point_that_was_called_twice_is_replayed_twice(tmp_path):
    journal = opened(log := tmp_path / "log.csv", path := tmp_path / "calls.csv")
    for number, value in (2, 5.0), (1, 4.0), (3, 4.0):
        journal.write(0, number, POINTS[0], value, 1)
    journal = opened(log, path)
    assert [journal.recalled(0, POINTS[0]).values[0] for _ in range(3)] == [4, 5, 4]
    assert journal.recalled(0, POINTS[0]) is None
    assert read(log)[1].tolist() == [[5], [4], [4]]


@pytest.mark.parametrize(
    "text",
    [
        "My runs\n\nX0,X1,Value,\n0.5,1,1504,\n",
        'x0,x1,value\n0.5,1,"1,504"\n',
        "x0;x1;value\n0,5;1;1.504\n",
        "x0\tx1\tvalue\r0.5\t1\t1 504\r",
    ],
)
def test_untidy_tables_read_like_clean_ones(text, tmp_path):
    (log := tmp_path / "log.csv").write_text(text, newline="")
    assert [part.tolist() for part in read(log)] == [[[0.5, 1]], [[1504]]]


@pytest.mark.parametrize(
    ("text", "said"),
    [('x0,x1,value\n0,1,"1,504"\n', "could be 1504 or 1.504"), ("x0,x1,x2,value\n0,0,0,1\n", "x2")],
)
def test_tables_that_may_mean_something_else_are_refused(text, said, tmp_path):
    (log := tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError, match=said):
        read(log)


def named(**variables):
    return jecga.Problem.from_python(len, variables=variables)


def test_a_worksheet_reads_like_the_log(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Runs"], ["on", "rate", "value"], [True, 0.3, 4], [False, 2, None]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    problem = named(on=jecga.Choice([False, True]), rate=jecga.Choice([2.0, 0.1 + 0.2]))
    points, values = read(tmp_path / "log.xlsx", problem)
    np.testing.assert_array_equal(np.hstack([points, values]), [[1, 1, 4], [0, 0, np.nan]])


def test_rows_that_the_problem_does_not_allow_keep_no_value(tmp_path):
    problem = named(a=jecga.Real(0, 1e12), n=jecga.Integer(1, 9), r=jecga.Real(0.3, 7, log=True))
    rows = "a,n,r,value", "0,1,0.3,1", "1e12,9,7,2", "-5,1,1,3", "0,2.5,1,4", "0,1,0,5", "inf,1,1,6"
    (log := tmp_path / "log.csv").write_text("\n".join(rows))
    with pytest.warns(UserWarning, match="4 of the 6 rows"):
        assert read(log, problem)[1].tolist() == [[1], [2]]


@dataclasses.dataclass
class Steel:
    grade: int


class Solver:
    def __init__(self, order):
        self.order, self.calls = order, id(self)

    def solve(self):
        pass


class Mesh:
    def __init__(self, cells):
        self._size, self._itself = cells, self


def scaled(factor):
    return lambda x: factor * x


LAWS = [lambda x: x, lambda x: 2 * x, lambda x: 3 * x]
MAKERS = {
    "paths": lambda n: Path(f"mesh {n}.msh"),
    "dataclasses": Steel,
    "objects": Solver,
    "objects that hold themselves": Mesh,
    "methods": lambda n: Solver(n).solve,
    "partials": lambda n: functools.partial(math.log, n),
    "closures": scaled,
    "lambdas": LAWS.__getitem__,
    "functions": [abs, np.sin, scaled].__getitem__,
    "fractions": lambda n: Fraction(n, 7),
    "nests": lambda n: {"steel": (Steel(n), {Path("a"), 2})},
    "arrays": lambda n: np.append(np.zeros(2000), n),
    "long texts": lambda n: "a" * 2000 + str(n),
    "enums": list(enum.IntEnum("Level", "low middle high")).__getitem__,
    "look-alikes": ["m", "M", "-m"].__getitem__,
}


@pytest.mark.parametrize("kind", MAKERS)
def test_a_value_stays_with_its_item_in_any_list(kind, tmp_path):
    def problem(*numbers):
        return named(item=jecga.Choice([MAKERS[kind](number) for number in numbers]))

    journal = opened(log := tmp_path / "log.csv", problem=problem(1, 2))
    for index, number in enumerate([1.0, 2.0]):
        journal.write(0, index + 1, np.array([index]), number, 1)
    for numbers in (0, 1, 2), (2, 1):
        points, values = read(log, problem(*numbers))
        assert [numbers[int(index)] for index in points[:, 0]] == values[:, 0].tolist() == [1, 2]
    if kind != "look-alikes":  # a lone label may be in another letter case
        with pytest.warns(UserWarning, match="1 of the 2 rows"):
            assert np.hstack(read(log, problem(2, 0))).tolist() == [[0, 2]]


def test_items_that_nothing_tells_apart_are_known_only_in_a_list_with_as_many(tmp_path):
    two, three = (named(item=jecga.Choice([object() for _ in range(n)])) for n in (2, 3))
    opened(log := tmp_path / "log.csv", problem=two).write(0, 1, np.ones(1), 3.0, 1)
    assert read(log, two)[0].tolist() == [[1]]
    with pytest.raises(InputError, match="none of the items"):
        read(log, three)


def test_labels_by_place_in_an_earlier_log_need_a_list_of_that_length(tmp_path):
    (log := tmp_path / "log.csv").write_text("item,value\n1: Steel,4\n0: Steel,5\n2: Steel,6\n")
    same, *others = (named(item=jecga.Choice(list(map(Steel, range(n))))) for n in (3, 2, 4))
    assert np.hstack(read(log, same)).tolist() == [[1, 4], [0, 5], [2, 6]]
    for problem in others:
        with pytest.raises(InputError, match=r"by their places.*Steel\(grade=0\)"):
            read(log, problem)
