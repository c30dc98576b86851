"""MATPOWER and PYPOWER cases, and the code below their matrices."""

import textwrap
import warnings

import numpy as np
import pytest

from jecga import InputError, problems
from jecga.problems._resolve import find_maker

MATPOWER = """function mpc = hills
%% bus data, with [brackets]; and gen = [ in a comment
mpc.bus = [ 1 3 90 0; 2 1 60 0; 3 4 500 0 ];
mpc.bus_name = { 'A [50%'; 'it''s B'; 'C' };
mpc.gen = [
    1, 0, 0, Inf, -Inf, 1, 100, 1, 120, 10;  % in service
    2  0  0  50   -50   1  100  0  300  30
    2  0  0  50   -50   1  100  1 ...
       80  0;
    3  0  0  50   -50   1  100  1  900  0
];
mpc.gencost = [
    2 0 0 3 0.01 20 100 0;
    1 0 0 2 0 0 300 900;
    2 0 0 2 35 7
    2 0 0 2 1 0 0 0;
];
"""
PYPOWER = """import numpy as np

raise SystemExit("never run")


def hills(scale=2):
    '''Three buses.'''
    ppc = {"version": "2"}
    ppc["bus"] = np.array([[1, 3, 90, 0], [2, 1, 60, 0], [3, 4, 500, 0]])
    ppc["gen"] = np.array([
        [1, 0, 0, np.inf, -np.inf, 1, 100, 1, 120, 10, 0, 0],
        [2, 0, 0, 50, -50, 1, 100, 0, 300, 30, 0, 0],
        [2, 0, 0, 50, -50, 1, 100, 1, 80, 0, 0, 1 / 3],
        [3, 0, 0, 50, -50, 1, 100, 1, 900, 0, 0, 0],
    ])
    ppc["gencost"] = np.array([
        [2, 0, 0, 3, 0.01, 20, 100, 0],
        [1, 0, 0, 2, 0, 0, 300, 900],
        [2, 0, 0, 2, 35, 7, 0, 0],
        [2, 0, 0, 2, 1, 0, 0, 0],
    ]).astype(float)
CODE
    return ppc


if __name__ == "__main__":
    print(hills())
"""


def python(code=""):
    return PYPOWER.replace("CODE", textwrap.indent(code, "    "))


@pytest.fixture
def read(tmp_path):
    def read(text, demand=None):
        path = tmp_path / ("case.py" if "def " in text else "case.m")
        path.write_text(text)
        with warnings.catch_warnings(action="ignore"):
            return problems.dispatch(path, demand)

    return read


@pytest.mark.parametrize(("name", "text"), [("hills.m", MATPOWER), ("hills.py", python())])
def test_generators_in_service_at_connected_buses(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.warns(UserWarning, match="isolated buses. Its network is ignored"):
        problem = find_maker(name, tmp_path)()
    assert (problem.unit_names, problem.demand) == (["1 (bus 1)", "3 (bus 2)"], 150)
    np.testing.assert_array_equal(
        problem.args[0][:5], [[10, 0], [120, 80], [0.01, 0], [20, 35], [100, 7]]
    )


def test_a_problem_file_that_holds_a_case_is_run(tmp_path):
    text = "from jecga import problems\nppc = {'bus': [], 'gen': []}\n"
    (tmp_path / "model.py").write_text(text + "problem = problems.get('dispatch3')\n")
    assert find_maker("model.py", tmp_path)().demand == 850


@pytest.mark.parametrize(
    "text",
    [
        MATPOWER + "define_constants; [PD, QD] = idx_bus; base = mpc.bus(1, BASE_KV) * 1e3;",
        MATPOWER + "for k = 1:2\n mpc.branch(k, [3 4]) = mpc.branch(k, [3 4]) / 2^3^2;\nend",
        MATPOWER + "mpc.extra(:) = 1:4; mpc.bus_name{1} = 'D';\nreturn\nend",
        MATPOWER + "%{\nmpc.gen(1, 9) = 0;\n%}",
        MATPOWER.replace("60 0;", "60 0 12/sqrt(3);"),
        MATPOWER.replace("mpc.", "").replace("mpc", "[bus, gen, gencost]"),
        python('ppc["branch"] = np.array([[1, 2]])\nppc["branch"][:, 1] /= scale'),
        python().replace("ppc", "case"),
        "def case():\n    return {'version': '2', 'bus': array([[1, 3, 150]]),\n"
        "'gen': array([[1, 0, 0, 0, 0, 1, 1, 1, 120, 0], [1, 0, 0, 0, 0, 1, 1, 1, 80, 0]]),\n"
        "'gencost': array([[2, 0, 0, 2, 1, 0],\n [2, 0, 0, 2, 1, 0]], dtype=float)}",
        python() + "made = hills()",
    ],
)
def test_code_that_changes_nothing_for_dispatch_is_passed_over(read, text):
    problem = read(text)
    assert (problem.upper.tolist(), problem.demand) == ([120, 80], 150)


@pytest.mark.parametrize(
    "text",
    [
        MATPOWER + "mpc.gen(:, 9) = 2^3^2;",
        MATPOWER + "mpc.gen(1:end-1, PMAX) *= 2;",
        MATPOWER + "mpc.bus(3, BUS_TYPE) = PQ;",
        MATPOWER + "[mpc.gen, k] = f();",
        MATPOWER + "mpc.('gen')(1, 9) = 1;",
        MATPOWER + "k = evalc('mpc.gen(1, 9) = 1');",
        MATPOWER + "if k\nmpc.gen = [1 0 0 0 0 1 100 1 120 10];\nend",
        MATPOWER + "return\nmpc.bus = [1 3 10 0];",
        MATPOWER.replace("500 0 ];", "500 0 ] .* [1 1 0.5 1];"),
        MATPOWER.replace("120, 10", "120, 10 - 5"),
        python('ppc["gen"][:, 8] *= scale'),
        python('gen = ppc["gen"]\ngen[-2, PMAX] = 99'),
        python('other = ppc\nother["gen"][0, 8] = 99'),
        python('ppc["bus"][:, PD] = adjust(ppc)'),
        python("if scale:\n    return other"),
        python().replace("1, 80, 0", "1, 160 / 2, 0"),
        python().replace("astype(float)", "astype(int)"),
        python().replace("def hills", "@doubled\ndef hills"),
        MATPOWER + "mpc.gen(:, PMAX) = limits(mpc);",
        MATPOWER + "for k = 1:2, mpc.gen(k, PMAX) = 5; end",
        MATPOWER + "if nargin, mpc.gencost(1, 6) = 5; end",
        MATPOWER + "if nargin mpc.gencost(1, 6) = 5; end",
        MATPOWER + "mpc.gencost = modcost(mpc.gencost, 2);",
        MATPOWER + "mpc = adjust(mpc);",
        MATPOWER + "mpc.gen(2, :) = [];",
        MATPOWER + "mpc.gen(9) = 0;",
        MATPOWER + "mpc.bus(k, 2) = 4;",
        MATPOWER + "my_changes",
        MATPOWER + "k = 2; while k < 4, mpc.gen(k, 9) = 0; k = k + 1; end",
        MATPOWER.replace("120, 10", "100 + 20, 10"),
        MATPOWER.replace("900  0\n]", "900  0\n]'"),
        python("adjust(ppc)"),
        python("ppc.update(other)"),
        python("adjust(case)").replace("ppc", "case"),
        python("ppc = ("),
        python() + python().replace("hills", "vales"),
        MATPOWER + "if k, my_changes; end",
        MATPOWER + "[mpc.bus(1, 2), k = deal(4, 4);",
        python('for row in ppc["gen"]:\n    row[8] *= 2'),
        python('for k in range(2):\n    row = ppc["gen"][k]\n    row[8] = 0'),
        python('ppc["gen"][which()][8] = 0'),
        python('if mode():\n    ppc["gen"][0, 8] = 1'),
        python("ppc.update(gen=other)"),
        python("def change():\n    ppc['gen'][0, 8] = 1\nchange()"),
        python().replace("return ppc", "return adjust(ppc)"),
    ],
)
def test_code_that_may_change_a_matrix_is_refused(read, text):
    with pytest.raises(InputError, match=r"(MAT|PY)POWER case.*savecase"):
        read(text, 100)


@pytest.mark.parametrize(
    "text",
    [
        MATPOWER + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
        python('ppc["bus"][:, PD] = measured()'),
    ],
)
def test_a_load_in_doubt_needs_a_demand(read, text):
    assert read(text, 100).demand == 100
    with pytest.raises(InputError, match="needs a demand"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATPOWER.replace("100  0  300", "100  1  300"), "generator 2 .* piecewise-linear"),
        (MATPOWER.replace("3 0.01 20 100 0", "4 1 1 1 1"), "degree above 2"),
        (MATPOWER.partition("mpc.gencost")[0], "0 in gencost"),
        (MATPOWER.replace("1  900  0", "1  0  900  0"), "rows of gen differ in length"),
        (MATPOWER.replace("0.01 20 100", "0.01 20 100 *2"), "column 'constant' holds 'nan'"),
        (MATPOWER.replace("2 35 7", "3 35 7"), "column 'constant' holds 'nan'"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, 100)
