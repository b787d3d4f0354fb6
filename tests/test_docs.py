"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from matplotlib import pyplot

import rdmcore
from rdmcore.cli.main import main
from tests.synthetic import PULSE, random_vector, synthetic

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = runpy.run_path(str(ROOT / "docs/tools/tutorials.py"))
BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.name not in TUTORIALS["TUTORIALS"]],
    ids=lambda page: page.name,
)
def test_a_page(page):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for mark, language, code in BLOCK.findall(text):
        if mark.startswith("file: "):
            Path(mark.removeprefix("file: ")).write_text(code)
        elif language == "python" and mark != "not run":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "console":
            for line in code.splitlines():
                assert main(shlex.split(line.removeprefix("$ rdmcore"))) == 0


@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize("name", TUTORIALS["TUTORIALS"])
def test_a_tutorial_prints_what_it_shows_but_for_its_numbers(name):
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    number = re.compile(r"[ -]*\d[\d.,]*(e[+-]\d+)? *")
    assert number.sub("#", TUTORIALS["with_outputs"](text)) == number.sub("#", text)


def test_the_links():
    for page in PAGES:
        prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
        for target in re.findall(r"\]\(([^)#]+)", re.sub(r"`.*?`|\$.*?\$", "", prose)):
            assert (page.parent / target).exists(), page.name


@pytest.mark.usefixtures("elsewhere")
def test_the_examples(capsys):
    errors = runpy.run_path(str(ROOT / "examples/mori_zwanzig.py"))["errors"]
    orthonormal, random, delay = errors.values()
    assert delay[1] < 1e-9 < 0.1 < orthonormal[1]
    assert orthonormal[-1] < 1e-9 < random[-1]
    capsys.readouterr()

    runpy.run_path(str(ROOT / "examples/density_memory.py"))
    linear = [float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()[1::2]]
    assert len(linear) == 4
    assert linear == sorted(linear)
    assert main(["sweep", str(ROOT / "examples/sweep.toml")]) == 0


def test_the_reference_has_each_public_name_once():
    modules = [rdmcore.linear, rdmcore.models, rdmcore.plot, rdmcore.units]
    public = [
        f"{module.__name__}.{name}"
        for module in (rdmcore, *modules)
        for name in module.__all__
        if getattr(module, name) not in modules
    ]
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(public)


def test_the_stated_conventions():
    """Each line is one that method.md or paper.md states, on complex data."""
    system, dt = synthetic(3), 0.1
    state = random_vector(np.random.default_rng(0), 6)
    run = rdmcore.tdci(system, PULSE.delayed(0.01), dt=dt, steps=90, initial=state, keep_state=True)
    density = np.outer(run.state[7], run.state[7].conj())
    assert np.allclose(run.rdm[7], np.einsum("kl,klbc->bc", density, system.b_tensor))
    assert np.allclose(np.trace(run.rdm[7]), 2)
    dipoles = np.einsum("apq,qp->a", system.dipole_integrals(), run.rdm[7])
    assert np.allclose(dipoles, np.einsum("akl,lk->a", system.dipole, density))
    hamiltonian = np.diag(system.energies) - PULSE(7 * dt - 0.01)[2] * system.dipole[2]
    assert np.allclose(run.state[8], scipy.linalg.expm(-1j * dt * hamiltonian) @ run.state[7])

    for lags, expected in (("aligned", range(4, 81, 4)), ("paper", range(1, 78, 4))):
        window = {"dt": dt, "delay": 19, "stride": 4, "lags": lags}
        kernel = rdmcore.memory_kernel(system, run.drive, step=90, **window)
        assert kernel.lag_steps.tolist() == list(expected)
        predicted = kernel.matrix @ run.rdm[90 - kernel.lag_steps].ravel() + kernel.offset.ravel()
        assert np.allclose(predicted, run.rdm[90].ravel(), rtol=0, atol=1e-9)
        result = rdmcore.propagate(system, run.drive, steps=90, initial=state, **window)
        assert (result.start, result.memory) == (expected[-1], pytest.approx(expected[-1] * dt))
    shifted = result.rdm + 1e-3 * np.eye(3)
    assert np.allclose(rdmcore.mae(result, shifted), 3e-3 / 9)
    shifted[: result.start] = 0
    assert rdmcore.rmse(result, shifted) == pytest.approx(1e-3 / np.sqrt(3))
