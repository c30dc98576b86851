"""Reading the matrices that a PYPOWER case file writes out. Its code is never run or followed."""

import ast
import math
import re
import warnings
from collections.abc import Container
from typing import Any

from jecga._checks import InputError
from jecga.problems._dispatch.cases import MATRICES, Case, Matrix, case_from, code_refusal

_LOAD_COLUMNS = r"\w+\['bus'\]\[[^()]*, \[?((PD|QD|2|3)(, )?)+\]?\]"
_GENERATORS = r"""["']gen(cost)?["']\s*[\]:]|\bgen(cost)?\s*=\s*(\w+\.)?(as)?array\("""


def is_case(text: str) -> bool:
    """A file that has a `problem` is a problem file, even if it holds a case."""
    if not re.search(_GENERATORS, text) or not re.search(r"\b(bus|gencost|pypower)\b", text):
        return False
    try:
        nodes = ast.walk(_tree(text))
    except InputError:
        return not re.search(r"\bproblem\b", text)
    fields = "id", "name", "asname"
    return all(getattr(node, field, None) != "problem" for node in nodes for field in fields)


def read_case(text: str, name: str) -> Case:
    """PYPOWER calls the function that has the file's `name`."""
    body, lines = _tree(text).body, text.split("\n")
    functions = {node.name: node for node in body if isinstance(node, ast.FunctionDef)}
    makers = [
        node
        for node in functions.values()
        if re.search(_GENERATORS, "\n".join(lines[node.lineno - 1 : node.end_lineno]))
    ]
    if name not in functions and len(makers) > 1:
        listed = ", ".join(node.name for node in makers)
        raise InputError(f"it has the PYPOWER cases {listed}: name the file after the one to read.")
    body = [node for node in body if not isinstance(node, ast.FunctionDef)]
    if maker := functions.get(name, makers[0] if makers else None):
        del functions[maker.name]  # calling it makes another case, and changes none
        body += [maker] if maker.decorator_list else maker.body
    try:
        return _case_in(body, dict.fromkeys(functions), lines)
    except (RecursionError, OverflowError):
        raise InputError("this PYPOWER case is too deep or too large: simplify it.") from None


def _case_in(body: list[ast.stmt], known: dict[str, Any], lines: list[str]) -> Case:
    """`known` has the names through which code can reach a matrix, and what they hold."""
    load_code, returned = "", None
    for node in body:
        line = lines[node.lineno - 1]
        try:
            match node:
                case ast.If(test=ast.Compare(left=ast.Name(id="__name__")), orelse=[]):
                    pass
                case ast.Return(value=ast.Tuple(elts=items)):  # the first version of the format
                    _check_harmless(*(i for i in items if not isinstance(i, ast.Name)), known=known)
                    break
                case ast.Return(value=ast.expr() as value):
                    if not isinstance(returned := _literal(value, known), dict):
                        raise LookupError
                    break
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    found = _literal(value, known)
                    if isinstance(found, dict | list) or name in known:
                        known[name] = found
                case ast.Assign(
                    targets=[ast.Subscript(ast.Name(id=name), ast.Constant(str(key)))], value=value
                ) if key in MATRICES and isinstance(known.get(name), dict):
                    known[name][key] = _literal(value, known)
                case ast.Assign([target], value) | ast.AugAssign(target, _, value) if re.fullmatch(
                    _LOAD_COLUMNS, ast.unparse(target)
                ):
                    calls = (each for each in ast.walk(value) if isinstance(each, ast.Call))
                    _check_harmless(*calls, known=known)
                    load_code = line
                case _:
                    _check_harmless(node, known=known)
        except LookupError:
            raise code_refusal("PYPOWER", "may change its matrices", line) from None
    cases = [own for own in known.values() if isinstance(own, dict) and "gen" in own]
    fields = returned or (cases[0] if len(cases) == 1 else known)
    matrices = {name: _matrix(fields[name], name) for name in MATRICES if name in fields}
    return case_from("PYPOWER", matrices, load_code)


def _literal(node: ast.expr, known: dict[str, Any]) -> Any:
    """Return what is written out, with NaN for whatever would have to be computed."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float() as number)):
            return -float(number)
        case ast.Name(id=name) if known.get(name) is not None:
            return known[name]
        case ast.List(items) | ast.Tuple(items) if ast.Starred not in map(type, items):
            return [_literal(item, known) for item in items]
        case ast.Dict(keys, items) if all(isinstance(key, ast.Constant) for key in keys):
            fields = dict(zip((getattr(key, "value", "") for key in keys), items, strict=True))
            _check_harmless(*(fields[key] for key in fields if key not in MATRICES), known=known)
            return {key: _literal(fields[key], known) for key in MATRICES if key in fields}
        case ast.Call(ast.Name(id="dict"), [], keywords) if all(each.arg for each in keywords):
            names: list[Any] = [ast.Constant(each.arg) for each in keywords]
            return _literal(ast.Dict(names, [each.value for each in keywords]), known)
        case ast.Call(ast.Name(id=name) | ast.Attribute(attr=name), [rows, *kinds], keywords) if (
            name in ("array", "asarray")
            and all("float" in ast.unparse(kind) for kind in (*kinds, *keywords))
        ):
            return _literal(rows, known)
        case ast.Call(ast.Attribute(rows, "astype"), [ast.Name(id="float")]):
            return _literal(rows, known)
    _check_harmless(node, known=known)
    return math.nan


def _check_harmless(*nodes: ast.AST, known: Container[str]) -> None:
    """Raise LookupError if this code returns, or can reach a matrix that dispatch needs."""
    for node in nodes:
        match node:
            case ast.Subscript(ast.Name(), ast.Constant(str(key))) if key not in MATRICES:
                pass
            case ast.Name(id=name) if name in known:
                raise LookupError
            case ast.Return():
                raise LookupError
            case _:
                _check_harmless(*ast.iter_child_nodes(node), known=known)


def _matrix(rows: Any, name: str) -> Matrix:
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        return f"{name} = ..."
    return [[cell if isinstance(cell, float) else math.nan for cell in row] for row in rows]


def _tree(text: str) -> ast.Module:
    try:
        with warnings.catch_warnings(action="ignore"):  # about escapes in its strings
            return ast.parse(text)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"this PYPOWER case is not valid Python ({error}): correct it.") from None
