"""Imports run one way, and the heavy ones wait until they are needed."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pymc_laplace as pml

PACKAGE = Path(pml.__file__).parent


# Each layer imports only from itself and from those before it.
LAYERS = [
    "_version",
    "_core.budget",
    "_core.machine",
    "_core.forking",
    "_core.linalg",
    "_core.problem",
    "_core.chunks",
    "_core.weights",
    "_core.marginals",
    "_core.sampling",
    "_core.modes",
    "_core.formulas",
    "_core.nested.inner",
    "_core.nested.outer",
    "_core.nested.design",
    "_core.nested.draws",
    "_core.nested.nesting",
    "_core.nested.latent_marginal",
    "_core.chains",
    "_core.fit",
    "_arguments",
    "_compat",
    "_tape",
    "_model",
    "_results",
    "_plots",
    "_queries",
    "_validation",
    "_messages",
    "_api",
    "_old_pickles",
]


def layer_of(module):
    (position,) = [k for k, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}.")]
    return position


def is_for_types(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def own_imports(*, for_types):
    """For each module but the packages' own, what it imports of the others, even in a function."""
    paths = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
        if path.stem != "__init__"
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [node for node in tree.body if for_types or not is_for_types(node)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "pymc_laplace" not in ast.unparse(node), f"{module} must import relatively"
            if isinstance(node, ast.ImportFrom) and node.level:
                source = module.split(".")[: -node.level] + ([node.module] if node.module else [])
                named = {".".join([*source, alias.name]) for alias in node.names}
                found = {".".join(source), *named} & paths.keys()
                assert found, f"{module} imports from a package, not from a module"
                graph[module] |= found
    return graph


def test_imports_run_one_way():
    graph = own_imports(for_types=True)
    assert "_core.fit.verdict" in graph["_core.fit.schedule"]
    backwards = [(a, b) for a in graph for b in graph[a] if layer_of(b) > layer_of(a)]
    assert not backwards
    # This raises on a cycle within a layer.
    graphlib.TopologicalSorter(graph).prepare()


def printed_by(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_core_imports_no_modelling_library():
    code = """
import importlib, pkgutil, sys
import pymc_laplace._core as core
compiled = (".compiling", ".compiled", ".lanes", "_kernels")  # Only large work loads these.
for module in pkgutil.walk_packages(core.__path__, core.__name__ + "."):
    if not module.name.endswith(compiled):
        importlib.import_module(module.name)
print(*sys.modules)
"""
    loaded = set(printed_by(code))
    assert "pymc_laplace._core.fit.schedule" in loaded
    assert not loaded & {"pymc", "pytensor", "arviz", "xarray", "pandas", "matplotlib", "numba"}


def test_importing_adds_little_to_pymc():
    code = """
import sys, time
import pymc
before, started = set(sys.modules), time.process_time()
import pymc_laplace as pml
print(time.process_time() - started)
for name in pml.__all__:
    getattr(pml, name)
print(*set(sys.modules) - before)
"""
    seconds, *added = printed_by(code)
    assert float(seconds) < 0.3
    assert "pymc_laplace._plots.marginals" in added
    assert not {"bambi", "distributed"} & set(added)


def test_matplotlib_is_imported_only_inside_functions():
    """Read from the source, because PyMC or ArviZ may load Matplotlib themselves."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "matplotlib" not in ast.unparse(node), path


def test_the_public_names_are_documented():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in set(pml.__all__) - {"__version__"}:
        assert getattr(pml, name).__doc__ and f":: {name}\n" in page
