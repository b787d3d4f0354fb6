"""Every public function shows an example, and every example prints what it shows."""

import doctest
import importlib
import inspect
import pkgutil

import pytest
from matplotlib import pyplot

import rdmcore

MODULES = (rdmcore.functionals, rdmcore.linear, rdmcore.models, rdmcore.plot, rdmcore.units)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rdmcore, *MODULES)
    for name in module.__all__
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}


def docstrings_with_examples():
    for found in pkgutil.walk_packages(rdmcore.__path__, "rdmcore."):
        if not found.name.startswith("rdmcore._"):
            tests = doctest.DocTestFinder().find(importlib.import_module(found.name))
            yield from (test for test in tests if test.examples)


def test_every_public_function_has_an_example():
    assert [name for name, value in FUNCTIONS.items() if ">>>" not in value.__doc__] == []


@pytest.mark.parametrize("docstring", list(docstrings_with_examples()), ids=lambda test: test.name)
def test_an_example_runs_as_it_stands(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RDMCORE_CACHE", str(tmp_path / "cache"))
    docstring.globs = {}  # A user who copies it has none of the module's names.
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    failed = runner.run(docstring, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)
