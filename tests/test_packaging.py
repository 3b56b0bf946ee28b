"""What the package imports, and what it ships."""

import ast
import graphlib
import shutil
import subprocess
import sys
from collections import Counter, defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NUMERIC = (
    *("numerics", "functions", "problem", "presolve", "subsolvers", "supports", "salm", "run"),
    *("surrogate", "search", "tree", "relaxations", "solve", "stationarity"),
)


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def imports(file):
    """Every name that the file imports, inside functions too."""
    package = ".".join(file.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_the_import_is_light():
    # Every `pyomo` command imports the package, through its entry point.
    loaded = set(python("-c", "import sys, pyomo_cc; print(*sys.modules)", cwd=ROOT).split())
    assert "pyomo_cc" in loaded
    assert not loaded & {"casadi", "scipy", "matplotlib", "pandas"}


@pytest.mark.parametrize("package", NUMERIC)
def test_numeric_packages_import_no_pyomo(package):
    # Judged from the source, since importing any of them runs pyomo_cc/__init__.py first.
    files = (ROOT / "pyomo_cc" / package).rglob("*.py")
    found = [(file.name, name.split(".")) for file in files for name in imports(file)]
    assert found
    assert not [
        (file, ".".join(parts))
        for file, parts in found
        if parts[0] == "pyomo"
        or (parts[0] == "pyomo_cc" and parts[1] not in (*NUMERIC, "settings", "parts"))
    ]


def test_a_build_holds_every_module_and_py_typed_and_nothing_else(tmp_path):
    source, built = tmp_path / "source", tmp_path / "built"
    for folder in ("pyomo_cc", "benchmarks"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    python("-c", "import setuptools; setuptools.setup()", "build_py", "-d", built, cwd=source)

    shipped = {file.relative_to(built) for file in built.rglob("*") if file.is_file()}
    modules = {file.relative_to(source) for file in source.glob("pyomo_cc/**/*.py")}
    assert shipped == modules | {Path("pyomo_cc/py.typed")}


def modules():
    files = (file for file in ROOT.glob("pyomo_cc/**/*.py") if file.name != "__init__.py")
    return {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in files}


def imported_modules(file, known):
    """Those of the package, also where only a function or a type checker imports them."""
    names = set(imports(file))
    return known.keys() & (names | {name.rpartition(".")[0] for name in names})


@pytest.mark.parametrize("by_folder", [False, True])
def test_no_modules_or_folders_import_each_other_in_a_circle(by_folder):
    def unit(module):
        return module.rpartition(".")[0] if by_folder and module.count(".") > 1 else module

    known, graph = modules(), defaultdict(set)
    for name in known:
        graph[unit(name)] |= set(map(unit, imported_modules(known[name], known))) - {unit(name)}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 15


def test_no_folder_has_over_fifteen_files():
    assert max(Counter(file.parent for file in ROOT.glob("pyomo_cc/**/*.py")).values()) <= 15


def test_one_name_means_one_class():
    trees = (ast.parse(file.read_text(encoding="utf-8")) for file in modules().values())
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and not name.startswith("_")]
