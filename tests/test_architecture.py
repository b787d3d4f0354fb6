"""docs/architecture.md names every file in its room, and its recipes are whole."""

import re
from pathlib import Path

import pytest

import rdmcore
from rdmcore.backends.backend import CompiledBackend
from rdmcore.functionals.functional import OrbitalFunctional, RateFunctional
from rdmcore.schemes.scheme import Scheme
from rdmcore.studies.points import Point
from rdmcore.studies.runner import Study
from tests.test_layers import PACKAGE, ROOMS

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
ROWS = dict(re.findall(r"^\| `([a-z/]+)` \|[^|]+\|([^|]+)\|$", PAGE, re.MULTILINE))


def test_the_rooms_are_listed_in_their_order():
    assert [room for room in ROWS if "/" not in room] == ROOMS


def test_every_file_is_named_in_its_room():
    files = [path.relative_to(PACKAGE) for path in PACKAGE.glob("*/**/[!_]*.py")]
    assert [file for file in files if f"`{file.stem}`" not in ROWS[str(file.parent)]] == []


def test_every_name_in_a_room_is_one_of_its_files_or_is_public():
    for room, text in ROWS.items():
        known = {path.stem for path in (PACKAGE / room).glob("*.py")} | {*rdmcore.__all__, "ci"}
        assert set(re.findall(r"`(\w+)`", text)) <= known, room


def test_every_path_exists():
    paths = set(re.findall(r"\b\w+/[\w/]+\.py\b", PAGE))
    assert len(paths) > 10
    assert [p for p in paths if not (PACKAGE / p).exists() and not (ROOT / p).exists()] == []


@pytest.mark.parametrize(
    "kind", [Scheme, CompiledBackend, OrbitalFunctional, RateFunctional, Point, Study]
)
def test_a_recipe_names_every_abstract_method(kind):
    recipes = PAGE.partition("## Adding to it")[2].split("\n**")
    (recipe,) = (text for text in recipes if f"`{kind.__name__}`" in text)
    assert [name for name in kind.__abstractmethods__ if f"`{name}`" not in recipe] == []
