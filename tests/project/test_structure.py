"""The shape of the source."""

import ast
import os
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import experiments
import fedsim

from tests.support.cohorts import FIVE, ROOT, command


def test_help_imports_nothing_heavy():
    shown = command("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "typer" in imported and not imported & {"ray", "sklearn", "pandas", "numpy"}
    assert all(name in shown.stdout for name in ("demo", "analyze", "simulate", "stress", "audit"))


PACKAGES = ("estimators", "fedsim", "experiments")
SOURCE = {
    path.relative_to(ROOT): ast.parse(path.read_text())
    for package in PACKAGES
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


def test_no_imports_go_in_a_circle_even_for_typing_or_inside_a_function():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(SOURCE)


def test_only_what_runs_at_a_site_can_open_rows():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    holding_rows = {
        *graph.find_descendants("fedsim.intake.cohort"),
        *graph.find_descendants("fedsim.protocols.at_site"),
        *("fedsim.intake.holdings", "fedsim.intake.records", "fedsim.tables.files"),
    }
    coordinating = graph.find_descendants("fedsim.protocols") | graph.find_descendants(
        "fedsim.optimizers"
    )
    for module in coordinating:
        if not {"steps", "at_site"} & set(module.split(".")):
            assert not graph.find_modules_directly_imported_by(module) & holding_rows, module


def test_no_module_hides_a_public_function():
    for package in (fedsim, experiments):
        folder = Path(package.__file__).parent
        assert not {path.stem for path in folder.iterdir()} & set(package.__all__)


def test_all_that_the_scripts_import_from_the_project_exists():
    """The benchmarks are too long for CI, so a name that moves would break them unseen."""
    missing = []
    for path in (ROOT / "scripts").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith((*PACKAGES, "tests")):
                names = [alias.name for alias in node.names]
                module = __import__(node.module, fromlist=names)
                missing += [(path.name, name) for name in names if not hasattr(module, name)]
    assert missing == []
