"""The shape of the source."""

import ast
import os
import tomllib
from collections import Counter

import fedsim

from tests.support.cohorts import FIVE, ROOT, command


def test_help_imports_nothing_heavy():
    shown = command("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "typer" in imported and not imported & {"ray", "sklearn", "pandas", "numpy"}
    assert all(name in shown.stdout for name in ("demo", "analyze", "simulate", "stress", "audit"))


SOURCE = {
    path.relative_to(ROOT): ast.parse(path.read_text())
    for package in ("estimators", "fedsim", "experiments")
    for path in (ROOT / package).rglob("*.py")
}


def test_no_two_classes_have_one_name():
    nodes = (node for tree in SOURCE.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_branches_on_an_estimators_name():
    for path, tree in SOURCE.items():
        tests = (node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Subscript))
        constants = {getattr(part, "value", None) for node in tests for part in ast.walk(node)}
        assert not constants & set(FIVE), path


def test_the_version_is_the_projects():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert fedsim.__version__ == declared and command("--version").stdout == f"fedsim {declared}\n"
