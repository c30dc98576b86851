"""Users' paths, and the permissions of the files that are written there."""

import os
from pathlib import Path

import pytest
from support import ROOT

import jecga
from jecga import InputError
from jecga._store import files


@pytest.fixture
def result():
    return jecga.load(ROOT / "tests" / "stored" / "result-2.npz")


def test_a_path_is_made_absolute_and_a_tilde_is_home(tmp_path, monkeypatch, result):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    assert files.absolute("log", Path("a", "~b")) == tmp_path / "a" / "~b"
    result.save("~/runs.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert jecga.load(tmp_path / "home" / "runs.npz").seeds.tolist() == [3, 8]


@pytest.mark.parametrize("given", [True, 3, "", "a\0b", ["a"]])
def test_what_is_no_path_is_refused(given):
    with pytest.raises(InputError, match="log must be a path"):
        files.absolute("log", given)


@pytest.mark.parametrize(("before", "after"), [(None, 0o640), (0o600, 0o600), (0o664, 0o664)])
def test_permissions_are_those_of_the_replaced_file_or_the_umask(before, after, tmp_path, result):
    path = tmp_path / "runs.npz"
    if before is not None:
        path.touch()
        path.chmod(before)
    umask = os.umask(0o027)
    try:
        result.save(path)
    finally:
        os.umask(umask)
    assert path.stat().st_mode & 0o777 == after


def test_a_link_and_a_pipe_are_not_replaced(tmp_path, result):
    (link := tmp_path / "link.npz").symlink_to("target.npz")
    result.save(link)
    assert link.is_symlink()
    assert jecga.load(tmp_path / "target.npz").seeds.tolist() == [3, 8]
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(InputError, match="not a plain file"):
        result.save(pipe)
    assert pipe.is_fifo()
