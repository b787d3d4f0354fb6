import ast
from pathlib import Path

import rdmcore

ROOMS = [
    "base", "window", "fields", "chemistry", "systems", "models", "backends", "schemes", "runs",
    "memory", "linear", "analysis", "studies", "cli",
]  # fmt: skip
PACKAGE = Path(rdmcore.__file__).parent


def imported_modules(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package[: len(package) + 1 - node.level] if node.level else []
            base = [*parents, *filter(None, [node.module])]
            yield from (".".join([*base, alias.name]) for alias in node.names)


def forbidden_imports(source, package):
    """A room may use itself, the rooms before it and the compiled core."""
    allowed = [*ROOMS[: ROOMS.index(package[1]) + 1], "_core"]
    paths = [name.split(".") for name in imported_modules(source, package)]
    return [path for path in paths if path[0] == "rdmcore" and "".join(path[1:2]) not in allowed]


def test_every_folder_is_a_listed_room():
    folders = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("*/**/*.py")}
    assert folders == set(ROOMS)


def test_imports_run_down_the_rooms_only():
    upward = {}
    for path in PACKAGE.glob("*/**/*.py"):
        package = list(path.relative_to(PACKAGE.parent).parts[:-1])
        if found := forbidden_imports(path.read_text(encoding="utf-8"), package):
            upward[str(path.relative_to(PACKAGE))] = found
    assert upward == {}


def test_every_form_of_an_upward_import_is_seen():
    for source in (
        "import rdmcore",
        "import rdmcore.runs.tdci",
        "from rdmcore import tdci",
        "from ..runs import tdci",
        "def f():\n from rdmcore.runs.tdci import tdci",
    ):
        assert forbidden_imports(source, ["rdmcore", "fields"])
    assert not forbidden_imports("from ..base import checks", ["rdmcore", "fields"])
