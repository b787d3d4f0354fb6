"""Imports run down the rooms, form no circle, and leave heavy libraries until they are used."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import rdmcore

ROOMS = [
    "base", "storage", "readers", "window", "fields", "ci", "chemistry", "systems", "dynamics",
    "reduction", "models", "backends", "schemes", "runs", "memory", "linear", "analysis",
    "learning", "functionals", "studies", "jobs", "figures", "cli",
]  # fmt: skip
# Hamiltonian.solve and Hamiltonian.reduce are released methods whose work is done further up.
DOORS = {
    ("rdmcore.systems.hamiltonian", "rdmcore.systems.system"),
    ("rdmcore.systems.hamiltonian", "rdmcore.reduction.reduce"),
}
PACKAGE = Path(rdmcore.__file__).parent


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


SOURCES = {module_name(p): p.read_text(encoding="utf-8") for p in PACKAGE.glob("*/**/*.py")}


def imported_names(module, source):
    """Yield what is imported anywhere, in a function or for the type checker too."""
    package = module.split(".")[:-1]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package[: len(package) + 1 - node.level] if node.level else []
            base = [*parents, *filter(None, [node.module])]
            yield from (".".join([*base, alias.name]) for alias in node.names)


def import_graph(sources):
    """Return the modules of ours that each module imports. The top package counts as one."""

    def home(name):
        for candidate in (name, name.rpartition(".")[0]):
            for module in (candidate, f"{candidate}.__init__"):
                if module in sources:
                    return module
        return "rdmcore"

    return {
        module: {
            home(name)
            for name in imported_names(module, source)
            if name.split(".")[0] == "rdmcore" and not name.startswith("rdmcore._")
            if (module, home(name)) not in DOORS
        }
        for module, source in sources.items()
    }


def upward_imports(sources):
    def height(module):
        return len(ROOMS) if module == "rdmcore" else ROOMS.index(module.split(".")[1])

    edges = ((module, used) for module, all_ in import_graph(sources).items() for used in all_)
    return [(module, used) for module, used in edges if height(used) > height(module)]


def test_every_folder_is_a_listed_room():
    assert {module.split(".")[1] for module in SOURCES} == set(ROOMS)


def test_imports_run_down_the_rooms_only():
    assert upward_imports(SOURCES) == []


def test_imports_form_no_circle():
    order = graphlib.TopologicalSorter(import_graph(SOURCES)).static_order()
    assert set(order) == set(SOURCES)


def test_each_door_is_still_needed_and_opens_only_when_it_is_used():
    for module, target in DOORS:
        tree = ast.parse(SOURCES[module])
        imports = [node for node in ast.walk(tree) if getattr(node, "module", None) == target]
        assert imports
        assert not any(node in tree.body for node in imports)


def test_no_two_files_have_one_name():
    names = Counter(module.rpartition(".")[2] for module in SOURCES)
    assert [name for name, count in names.items() if count > 1] == ["__init__"]


def test_heavy_libraries_are_imported_only_when_they_are_used():
    code = "import sys, rdmcore; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pyscf", "matplotlib", "h5py", "cupy", "dask"} & set(loaded)


@pytest.mark.parametrize(
    "source",
    [
        "import rdmcore",
        "import rdmcore.runs.tdci",
        "from rdmcore import tdci",
        "from ..runs import tdci",
        "def f():\n from rdmcore.runs.tdci import tdci",
    ],
)
def test_every_form_of_an_upward_import_is_seen(source):
    assert upward_imports({"rdmcore.fields.drive": source, "rdmcore.runs.tdci": ""})


@pytest.mark.parametrize(
    "source",
    ["from . import a", "def f():\n import rdmcore.ci.a", "if TYPE_CHECKING:\n from .a import A"],
)
def test_a_circle_within_a_room_is_seen(source):
    graph = import_graph({"rdmcore.ci.a": "from rdmcore.ci.b import B", "rdmcore.ci.b": source})
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()
