"""The rules of style that a machine can check. ``docs/contributing.md`` has the rest."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = sorted(
    path for top in ("ear_plugin", "processing_algorithms") for path in (ROOT / top).rglob("*.py")
)


def is_packed(node):
    """``a, b = x, y`` is two statements, unless it is a swap or a simultaneous update."""
    if not isinstance(node, ast.Assign):
        return False
    target = node.targets[0]
    if not (isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)):
        return False
    names = [ast.unparse(one) for one in target.elts]
    for position, value in enumerate(node.value.elts):
        if any(
            ast.unparse(part) in names[:position] for part in ast.walk(value) if isinstance(part, ast.expr)
        ):
            return False
    return True


def hides_a_condition(node):
    """A conditional expression within another, as a loop's subject or as a test; or text times a truth."""
    if isinstance(node, ast.IfExp):
        return any(isinstance(part, ast.IfExp) for part in ast.walk(node) if part is not node)
    if isinstance(node, (ast.If, ast.While)):
        return isinstance(node.test, ast.IfExp)
    if isinstance(node, (ast.For, ast.comprehension)):
        return isinstance(node.iter, ast.IfExp)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        is_text = isinstance(node.left, ast.Constant) and isinstance(node.left.value, str)
        is_truth = re.match(r"bool\(|not |(\w+\.)*(is|has)_", ast.unparse(node.right)) or isinstance(
            node.right, (ast.Compare, ast.BoolOp)
        )
        return bool(is_truth) and (is_text or isinstance(node.left, (ast.List, ast.JoinedStr)))
    return False


def lacks_a_description(node):
    """Classes and the functions of a module say what they are. Methods may inherit that, so are not held."""
    if not isinstance(node, (ast.ClassDef, ast.FunctionDef)):
        return False
    if isinstance(node, ast.FunctionDef) and node.name.startswith("_") and node.end_lineno - node.lineno < 8:
        return False
    docstring = ast.get_docstring(node)
    return not docstring or docstring.startswith("``")


def faults(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in tree.body:
        if lacks_a_description(node):
            yield f"line {node.lineno}: {node.name} needs a docstring that begins with what it is or does"
    for node in ast.walk(tree):
        line = getattr(node, "lineno", None) or getattr(getattr(node, "iter", None), "lineno", None)
        if is_packed(node):
            yield f"line {line}: give each assignment a statement of its own"
        if hides_a_condition(node):
            yield f"line {line}: write the condition as an if statement"
        if isinstance(node, ast.FunctionDef) and (ast.get_docstring(node) or "").startswith("``"):
            yield f"line {line}: begin the docstring with what {node.name} does"


@pytest.mark.parametrize("folder", sorted({str(path.parent.relative_to(ROOT)) for path in SOURCES}))
def test_the_source_is_written_plainly(folder):
    found = [
        f"{path.name}, {fault}" for path in sorted((ROOT / folder).glob("*.py")) for fault in faults(path)
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "line, is_fault",
    [
        ("a, b = 1, 2", True),
        ("a, b = b, a", False),
        ("a, b = pair", False),
        ("x = 1 if a else 2 if b else 3", True),
        ("x = 1 if a else 2", False),
        ("x = 's' * (count > 1)", True),
        ("def public(): pass", True),
    ],
)
def test_the_rules_can_fail(line, is_fault, tmp_path):
    (tmp_path / "one.py").write_text(line)
    assert bool(list(faults(tmp_path / "one.py"))) == is_fault
