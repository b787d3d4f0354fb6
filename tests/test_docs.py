"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import contextlib
import itertools
import re
import runpy
import shlex
from decimal import Decimal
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
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[+-]\d+)?)( s\b)?")  # Its unit too, if that is seconds.
SLOW_PAGES = (
    "clusters.md",
    "command-line.md",
    "first-functional.md",
    "moving-hole.md",
    "theory.md",
)


def marked(value, name):
    return pytest.param(value, id=name, marks=pytest.mark.slow if name in SLOW_PAGES else ())


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RDMCORE_CACHE", str(tmp_path / "cache"))
    yield
    pyplot.close("all")


@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize(
    "page",
    [marked(page, page.name) for page in PAGES if page.name not in TUTORIALS["TUTORIALS"]],
)
def test_a_page(page):
    namespace = {}
    for mark, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if mark.startswith("file: "):
            Path(mark.removeprefix("file: ")).write_text(code)
        elif language == "python" and mark != "not run":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "console":
            for line in code.splitlines():
                assert main(shlex.split(line.removeprefix("$ rdmcore"))) == 0


def numbers_agree(shown, printed):
    """A printed number must be the one shown, with two allowances for another processor.

    An error below 1e-11 is rounding, and may be up to ten times larger or smaller. A decimal with
    three digits or more may round the other way, by one in its last digit.
    """
    shown, printed = Decimal(shown), Decimal(printed)
    if 0 < shown < Decimal("1e-11"):
        return shown / 10 <= printed <= shown * 10
    _, digits, exponent = shown.as_tuple()
    may_round = exponent < 0 and len(digits) >= 3
    return abs(printed - shown) <= (Decimal(10) ** exponent if may_round else 0)


def lines_agree(shown, printed):
    """The words must be the same, and each number but an elapsed time must agree."""
    if NUMBER.sub(r"#\2", shown) != NUMBER.sub(r"#\2", printed):
        return False
    pairs = zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    return all(seconds or numbers_agree(old, new) for (old, seconds), (new, _) in pairs)


def disagreements(shown, printed):
    pairs = itertools.zip_longest(shown.splitlines(), printed.splitlines(), fillvalue="(no line)")
    return [(old, new) for old, new in pairs if old != new and not lines_agree(old, new)]


@pytest.fixture(scope="module", params=[marked(name, name) for name in TUTORIALS["TUTORIALS"]])
def tutorial(request, tmp_path_factory):
    """A tutorial as it stands, and with what its code prints on this machine."""
    text = (ROOT / "docs" / request.param).read_text(encoding="utf-8")
    folder = tmp_path_factory.mktemp("tutorial")
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setenv("RDMCORE_CACHE", str(folder / "cache"))
        printed = TUTORIALS["with_outputs"](text)
    pyplot.close("all")
    return text, printed


def test_a_tutorial_prints_what_it_shows(tutorial):
    assert disagreements(*tutorial) == []


def test_each_changed_digit_of_a_tutorial_is_caught(tutorial):
    text, printed = tutorial
    # The only digits that may change: those of an elapsed time, and of an error at rounding.
    fixed = re.sub(r"[\d.]+( s,|e-1\d)", lambda found: " " * len(found[0]), text)
    outputs = [found.span(3) for found in BLOCK.finditer(text) if found[2] == "text"]
    places = [at for span in outputs for at in range(*span) if fixed[at].isdigit()]
    assert len(places) > 40
    for at in places:
        changed = f"{text[:at]}{(int(text[at]) + 5) % 10}{text[at + 1 :]}"
        assert len(disagreements(changed, printed)) == 1, changed[at - 30 : at + 1]


@pytest.mark.parametrize(
    ("shown", "printed", "agree"),
    [
        ("dipole 1.604", "dipole 1.605", True),
        ("dipole 1.604", "dipole 1.606", False),
        ("dipole 1.604", "dipole -1.604", False),
        ("dipole 1.604", "dipole nan", False),
        ("dipole 1.604", "energy 1.604", False),
        ("dipole 1.604", "dipole 1.604\nand more", False),
        ("step 100", "step 101", False),
        ("charge 0.01", "charge 0.02", False),
        ("time 0.145 s, cpu", "time 12 s, cpu", True),
        ("16 states", "17 states", False),
        ("MAE 2.6e-13", "MAE 8.1e-14", True),
        ("MAE 2.6e-13", "MAE 2.6e-11", False),
        ("MAE 2.6e-13", "MAE 0.0e+00", False),
        ("MAE 1e-08", "MAE 2e-08", False),
    ],
)
def test_what_may_differ_between_machines(shown, printed, agree):
    assert (disagreements(shown, printed) == []) == agree


def test_the_links():
    for page in PAGES:
        prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
        for target in re.findall(r"\]\(([^)#]+)", re.sub(r"`.*?`|\$.*?\$", "", prose)):
            assert (page.parent / target).exists(), page.name


@pytest.mark.slow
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
    modules = [rdmcore.functionals, rdmcore.linear, rdmcore.models, rdmcore.plot, rdmcore.units]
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
