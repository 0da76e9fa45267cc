"""The rules of docs/architecture.md. Imports count wherever they stand, in a function or for types too."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "fpsolve").rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


# The top module only lists the public names.
IMPORTS = {
    name: set(imported(tree)) & FILES.keys() - {"fpsolve"}
    for name, tree in TREES.items()
    if name != "fpsolve"
}


def package(module):
    return module.split(".")[1]


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_imports_point_up_the_table_of_packages():
    rows = re.findall(r"^\| (`_.*?) \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.M)
    order = [*(name for row in rows for name in re.findall(r"`(\w+)`", row)), "__main__"]
    assert set(order) == set(map(package, IMPORTS))
    downward = [
        (a, b) for a in IMPORTS for b in IMPORTS[a] if order.index(package(b)) > order.index(package(a))
    ]
    assert not downward


def test_the_simulator_stays_an_independent_check():
    reached = {name for name in IMPORTS if package(name) == "_paths"}
    while more := set().union(*(IMPORTS[name] for name in reached)) - reached:
        reached |= more
    assert not {"_pde", "_geometry"} & set(map(package, reached))
    assert not {name for name in reached if ".claims." in name or name.endswith(".survey")} - {
        "fpsolve._dynamics.claims.claim"
    }


def test_no_folder_holds_more_than_15_modules():
    assert max(Counter(path.parent for path in FILES.values()).values()) <= 15


def test_every_module_opens_with_a_docstring():
    assert not [name for name, tree in TREES.items() if not ast.get_docstring(tree)]


@pytest.mark.parametrize("page", sorted((ROOT / "docs").glob("*.md")), ids=lambda page: page.name)
def test_the_modules_that_a_page_names_exist(page):
    named = re.findall(r"`((?:\w+/)+\w+\.py)`", page.read_text(encoding="utf-8"))
    paths = [
        path.as_posix()
        for folder in ("fpsolve", "tests", "benchmarks", "demos")
        for path in (ROOT / folder).rglob("*.py")
    ]
    assert not [name for name in named if not any(path.endswith(f"/{name}") for path in paths)]
