import os
import re
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

ABSENT = "cloudpickle", "psutil", "openpyxl", "optproblems", "platformdirs", "evosax"
SCRIPT = ROOT / "experiments" / "gpu" / "bench.py"


def bench(folder, absent, *flags):
    hiding = f"import sys; sys.modules.update(dict.fromkeys({absent!r}))"
    (folder / "sitecustomize.py").write_text(hiding)
    command = [sys.executable, SCRIPT, "--widths", "4", "--objectives", "cheap", *flags]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_it_runs_on_a_stock_jax_image(tmp_path):
    printed = bench(tmp_path, ABSENT, "--algorithms", "simple", "evosax")
    assert "No GPU" in printed
    assert "4 cheap runs of simple went to cpu" in printed
    assert "evosax is not installed" in printed
    assert re.search(r"\| simple \| 4 \| \d \| \d \| 4 \| right \|", printed)
    assert re.search(r"\| cheap \| simple \| 4 (\| [\d.e-]+ ){5}\|", printed)


def test_it_times_evosax(tmp_path):
    printed = bench(tmp_path, (), "--algorithms", "evosax")
    assert re.search(r"\| cheap \| evosax \| 4 (\| [\d.e-]+ ){3}\|", printed)
