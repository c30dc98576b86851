import os
import re
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

ABSENT = "cloudpickle psutil openpyxl optproblems platformdirs evosax optax pandas flatbuffers"
STOCK = f"import sys; sys.modules.update(dict.fromkeys({ABSENT!r}.split()))\n"
SMALL = "experiments/gpu/bench.py --widths 4 --objectives cheap"
ROW = r"\| cheap \| simple \| 4 (\| [\d.e-]+ ){%d}\|"


def python(folder, preamble, words, code=0):
    (folder / "sitecustomize.py").write_text(preamble)
    paths = os.pathsep.join(map(str, (folder, ROOT, ROOT / "tests")))
    done = subprocess.run(
        [sys.executable, *words.split()],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": paths, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


def test_it_runs_on_a_stock_jax_image(tmp_path):
    printed = python(tmp_path, STOCK, f"{SMALL} --algorithms simple evosax --fits 1")
    assert "No GPU" in printed
    assert "4 cheap runs of simple went to cpu" in printed
    assert "evosax is not installed" in printed
    assert "1 fits took" in printed
    assert re.search(r"\| simple \| 4 \| \d \| \d \| 4 \| right \|", printed)
    assert re.search(ROW % 5, printed)


def test_failures_lose_no_other_timing(tmp_path):
    failing = """
import jecga
def run_batch(*arguments, device=None, original=jecga.run_batch, **options):
    if device == "cpu":
        raise MemoryError
    return original(*arguments, device=device, **options)
jecga.run_batch, jecga.fit = run_batch, None
"""
    printed = python(tmp_path, failing, f"{SMALL} --algorithms unknown simple", code=1)
    assert all(text in printed for text in ("fits | failed", "failed: MemoryError", "went to cpu"))
    assert re.search(ROW % 3, printed)


def test_the_time_limit_ends_work_that_hangs(tmp_path):
    hanging = "import jecga, threading; jecga.run_batch = lambda *_, **__: threading.Event().wait()"
    assert "left out" in python(tmp_path, hanging, f"{SMALL} --seconds 10")


def test_it_times_evosax(tmp_path):
    printed = python(tmp_path, "", f"{SMALL} --algorithms evosax --fits 0")
    assert re.search(ROW.replace("simple", "evosax") % 3, printed)


def test_answers_leaves_out_only_what_a_stock_image_cannot_run(tmp_path):
    printed = python(tmp_path, STOCK, "experiments/gpu/answers.py --jobs 1 sod/cec2005-f9 simple")
    assert "optproblems is not installed" in printed
    assert re.search(r"\| simple \|.*\| right \|", printed)


def test_the_tests_for_a_gpu_skip_only_what_needs_a_missing_package(tmp_path):
    words = "-m pytest -p skip_missing tests/ask_tell -k itself"
    assert "1 skipped" in python(tmp_path, STOCK, words)
    words = "-m pytest -p skip_missing tests/ask_tell/test_told.py -k is_nan"
    assert "11 passed, 1 skipped" in python(tmp_path, STOCK, words)
