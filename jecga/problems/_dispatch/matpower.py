"""Reading the matrices that a MATPOWER case file writes out. Its code is never run or followed."""

import math
import re
from collections.abc import Iterator

from jecga._checks import InputError
from jecga.problems._dispatch.cases import MATRICES, Case, Matrix, case_from

# A quote after a name or a bracket is a transposition.
_STRING_OR_COMMENT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*+'|"[^"\n]*"|[%#].*|\.\.\..*\n"""
_CONTROL = r"(if|else|elseif|for|parfor|while|switch|try|return|function)\b"
_HARMLESS = r"define_constants|clc|tic|toc|end\w*|else|return|(if|elseif|while|disp|fprintf)\b.*"
_LOAD_COLUMNS = r"\([^=]*,\s*\[?(\s*,?\s*(PD|QD|3|4)\b)+\s*\]?\s*\)"


def is_case(text: str) -> bool:
    return bool(re.search(r"(?m)^[ \t]*(\w+\.)?gen(cost)?[ \t]*=[ \t]*\[", text))


def read_case(text: str) -> Case:
    code = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?(^[ \t]*%\}[ \t]*$|\Z)", "", text)
    code = re.sub(_STRING_OR_COMMENT, lambda m: "''" if m[0][0] in "'\"" else " ", code)
    # The first version of the format has a variable for each matrix, and no struct.
    owners = re.findall(r"\A\s*function\W+(\w+)\W*=", code) + re.findall(r"(\w+)\.gen\b", code)
    owner = owners[0] if owners else ""
    code = re.sub(r"\A\s*function\b.*", "", code)
    prefix = rf"{owner}\." * bool(owner)
    matrices: dict[str, Matrix] = {}
    load_code, unconditional = "", True
    for statement in _statements(code):
        unconditional &= not re.match(_CONTROL, statement)
        literal = re.fullmatch(rf"{prefix}(\w+)\s*=\s*\[([^\[\]]*)\]", statement)
        target = re.match(r"(?s)(.*[^=<>~!])=(?!=)", statement)
        if literal and unconditional and literal[1] in MATRICES:
            matrices[literal[1]] = _rows(literal[2])
        elif re.search(r"\b(eval|assignin)", statement) or not (
            target or re.fullmatch(_HARMLESS, statement)
        ):
            matrices = dict.fromkeys(matrices, statement)  # a script can change anything
        elif target and re.fullmatch(rf"{prefix}bus\s*{_LOAD_COLUMNS}\s*[-+*/]?", target[1]):
            load_code = statement
        elif target:
            whole = owner and re.search(rf"\b{owner}\b(?!\.\w)", target[1])
            changed = [n for n in MATRICES if re.search(rf"\b{prefix}{n}\b", target[1])]
            matrices |= dict.fromkeys(matrices if whole else changed, statement)
    return case_from("MATPOWER", matrices, load_code)


def _rows(body: str) -> list[list[float]]:
    rows = []
    for line in re.split("[;\n]", body):
        row: list[float] = []
        try:
            row.extend(float(cell) for cell in line.replace(",", " ").split())
        except ValueError:
            row[-1:] = [math.nan]  # an operator may take the number before it, and shifts the rest
        rows += [row] * bool(row)
    return rows


def _statements(code: str) -> Iterator[str]:
    """Split the code at the separators that are outside all brackets."""
    depth = start = 0
    for match in re.finditer(r"[\[\](){};,\n]", code + "\n"):
        depth = max(depth + (match[0] in "[({") - (match[0] in "])}"), 0)
        if not depth and match[0] in ";,\n":
            if statement := code[start : match.start()].strip():
                yield statement
            start = match.end()
    if depth:
        raise InputError(
            f"this MATPOWER case opens a bracket that it does not close, in "
            f"{' '.join(code[start : start + 60].split())!r}: correct it."
        )
