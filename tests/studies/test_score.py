import csv
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from pyscf import gto
from scipy.integrate import solve_ivp

import rdmcore
from rdmcore import AccuracyWarning, Case, Hamiltonian, Kick, Sin2Pulse
from rdmcore.functionals import LDA, XC, AdiabaticallyExact, Correlation, HartreeFock
from rdmcore.models import grid_1d, hubbard
from rdmcore.studies import scoring

U = 2.0
DIMER = hubbard(2, u=U, potential=[0.3, -0.1])
PULSE = Sin2Pulse(0.6, 1.5, cycles=1)
CASE = Case("pulse", DIMER, PULSE, dt=0.2, steps=30)
TIMES = np.arange(31) * 0.2
H2 = Hamiltonian.from_pyscf(gto.M(atom="H 0 0 0; H 1.2 0 0", verbose=0))
MOLECULE = Case("H2", H2, replace(PULSE, amplitude=0.1, polarization="x"), dt=0.2, steps=30)


def score(functionals, cases=CASE, **options):
    return rdmcore.score(functionals, cases, **{"cache": False} | options)


def entry(functional, case=CASE):
    return score({"it": functional}, case)["it", case.name]


def solved(hamiltonian_at, start):
    def rate(time, state):
        return -1j * hamiltonian_at(time, state) @ state

    return solve_ivp(rate, (0, TIMES[-1]), start + 0j, t_eval=TIMES, rtol=1e-10, atol=1e-12).y.T


def one_body(time):
    return DIMER.one_body + PULSE(time)[2] * np.diag([-0.5, 0.5])


def exact_left_density():
    def pair(time, _):
        h = one_body(time)
        return np.kron(h, np.eye(2)) + np.kron(np.eye(2), h) + np.diag([U, 0, 0, U])

    return abs(solved(pair, np.linalg.eigh(pair(0, None))[1][:, 0])) ** 2 @ [2, 1, 1, 0]


def hartree_fock_left_density():
    def fock(time, orbital):
        return one_body(time) + U * np.diag(abs(orbital) ** 2)

    orbital = np.full(2, np.sqrt(0.5))
    for _ in range(200):
        orbital = np.sqrt((orbital**2 + np.linalg.eigh(fock(0, orbital))[1][:, 0] ** 2) / 2)
    return 2 * abs(solved(fock, orbital)[:, 0]) ** 2


def test_an_error_agrees_with_scipy():
    board = score({"TDHF": HartreeFock(), "closure": XC(lambda past: -U / 2 * past.density[0])})
    exact = exact_left_density()
    approximate = hartree_fock_left_density()
    expected = abs(approximate - exact).mean()
    for found in board.entries.values():
        assert (found.status, found.message) == ("ok", "")
        assert abs(found.error - expected) < found.step_error < 0.02 * expected
        assert found.signal == pytest.approx(approximate - 1, abs=1e-4)
    curve = board.exact["pulse"]
    assert curve.times == pytest.approx(TIMES)
    assert curve.signal == pytest.approx(exact - 1, abs=1e-5)
    assert curve.motion == pytest.approx(abs(exact - exact[0]).mean(), abs=1e-5)


def test_a_molecule_is_measured_by_q_and_shown_along_its_field():
    grid = {"dt": 0.05, "steps": 120, "every": 4}
    exact = rdmcore.tdci(H2, MOLECULE.field, sampling="magnus4", **grid)
    run = rdmcore.propagate_functional(H2, MOLECULE.field, HartreeFock(), **grid)
    board = score(HartreeFock(), MOLECULE)
    distances = np.linalg.norm(run.rdm - exact.rdm, "nuc", axis=(1, 2)) / 2
    assert board.errors == pytest.approx(distances.mean(), abs=1e-5)
    assert board.exact["H2"].label == "dipole x (a.u.)"
    assert board.exact["H2"].signal == pytest.approx(rdmcore.dipole(exact)[:, 0], abs=1e-5)


def test_a_functional_starts_from_the_q_of_a_given_state_and_no_digit_of_dt_is_shown():
    orbital = np.array([0.6, 0.8j])
    free = Case("free", hubbard(2, u=0), PULSE, dt=0.2, steps=30, initial=np.outer(*[orbital] * 2))
    found = entry(HartreeFock(), free)
    assert found.signal[0] == pytest.approx(0.36 - 0.64)
    assert found.error < found.step_error < 1e-4
    assert found.text().startswith("< ")


def shaking(omega):
    return XC(lambda past: np.array([3 * np.sin(omega * past.time), 0.0]))


def test_dt_is_reduced_until_the_error_has_converged():
    found = entry(shaking(31.0), replace(CASE, dt=0.4, steps=4))
    fine = entry(shaking(31.0), replace(CASE, dt=0.02, steps=80, every=20))
    assert found.dt == pytest.approx(0.4 / 9)
    assert abs(found.error - fine.error) < found.step_error < 0.021 * found.error


def test_an_entry_that_does_not_converge_gets_no_number_until_dt_is_smaller():
    short = replace(CASE, dt=0.4, steps=4)
    found = entry(shaking(110.0), short)
    assert (found.status, found.error) == ("inaccurate", np.inf)
    assert "give the case a smaller dt" in found.message
    assert entry(shaking(110.0), replace(short, dt=0.02, steps=80)).status == "ok"


def test_runs_that_shorten_their_own_steps_do_not_pass_for_converged():
    stiff = XC(lambda past: np.array([23 * np.cos(23 * past.time), 0.0]))
    found = entry(stiff, replace(CASE, dt=0.3, steps=4))
    fine = entry(stiff, replace(CASE, dt=0.01, steps=120, every=30))
    assert abs(found.error - fine.error) < found.step_error


def broken(past):
    if past.time > 1:
        raise KeyError("no such <b>key</b>")
    return np.zeros(2)


def pumping(rate):
    return Correlation(lambda _: np.diag([rate, -rate]) + rate * np.array([[0, 1], [1, 0]]))


@cache
def mixed_board():
    functionals = {
        "TDHF": HartreeFock(),
        "_a/b $x^$": LDA(),
        "=warns": pumping(0.01),
        "blows up": pumping(1.0),
        "raises": XC(broken),
        "lattices": lambda hamiltonian: AdiabaticallyExact() if hamiltonian.has_sites else None,
    }
    return score(functionals, [CASE, replace(MOLECULE, name="H$_2/<i>")])


def test_only_a_sound_run_gets_a_number():
    board = mixed_board()
    assert board.status.T.tolist() == [
        ["ok", "n/a", "inaccurate", "diverged", "failed", "ok"],
        ["ok", "n/a", "inaccurate", "diverged", "n/a", "n/a"],
    ]
    assert np.array_equal(np.isfinite(board.errors), board.status == "ok")
    assert np.array_equal(np.isnan(board.errors), board.status == "n/a")
    assert "occupation" in board["=warns", "pulse"].message
    assert "does not count" in board["=warns", "pulse"].message
    assert 0 < len(board["blows up", "pulse"].signal) < len(TIMES)
    assert "does not count" not in board["blows up", "pulse"].message


def test_an_exception_comes_with_its_line_its_time_and_its_traceback():
    found = mixed_board()["raises", "pulse"]
    assert found.message.startswith("KeyError: 'no such <b>key</b>'; test_score.py, line ")
    assert "t = 1.0" in found.message
    assert 'raise KeyError("no such' in found.traceback


def test_the_table_gives_each_reason_and_keeps_text_as_text():
    board = mixed_board()
    lines = str(board).splitlines()
    assert lines[1].split() == ["pulse", "H$_2/<i>"]
    assert lines[2].split() == ["TDHF", *(f"{error:#.3g}" for error in board.errors[0])]
    assert lines[4].split() == ["=warns", "inaccurate", "inaccurate"]
    assert len(set(map(len, lines[1:9]))) == 1
    assert "lattices on H$_2/<i>: its function returns None" in lines
    assert "<b>" not in board._repr_html_()
    assert "H$_2/&lt;i&gt;" in board._repr_html_()


def test_a_saved_scoreboard_is_whole(tmp_path):
    board = mixed_board()
    board.save(tmp_path / "board.h5")
    loaded = rdmcore.load(tmp_path / "board.h5")
    assert str(loaded) == str(board)
    np.testing.assert_equal(vars(loaded), vars(board))
    columns = loaded.columns()
    assert [columns[name][5] for name in ("functional", "status")] == ["=warns", "inaccurate"]
    assert columns["case"][5] == "H$_2/<i>"


def test_a_scoreboard_is_exported_with_its_text_as_text(tmp_path):
    board = mixed_board()
    rdmcore.export(board, tmp_path / "board.csv")
    with (tmp_path / "board.csv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table))
    assert [float(row["error"]) for row in rows] == pytest.approx(board.errors.ravel(), nan_ok=True)
    assert (rows[5]["functional"], rows[5]["case"]) == ("'=warns", "H$_2/<i>")

    rdmcore.export(board, tmp_path / "board.npz")
    with np.load(tmp_path / "board.npz") as arrays:
        assert np.array_equal(arrays["status"], board.status)
        assert arrays["times_0"] == pytest.approx(TIMES)
        assert arrays["misplaced_1"][0].mean() == pytest.approx(board.errors[0, 1])
        reached = np.isfinite(arrays["signal_0"]).sum(axis=1).tolist()
    stopped = len(board["blows up", "pulse"].signal)
    assert reached == [len(TIMES), 0, len(TIMES), stopped, 0, len(TIMES)]


def test_the_figure_shows_the_table(tmp_path):
    board = mixed_board()
    figure = rdmcore.plot.scoreboard(board, Figure(layout="constrained"))
    figure.savefig(tmp_path / "board.png", dpi=30)  # A name that is taken for a formula would fail.
    curves, bars = figure.axes[:2]
    assert [line.get_linestyle() for line in curves.lines] == ["-", "-", ":", ":", "-"]
    assert np.array_equal(curves.lines[1].get_ydata(), board["TDHF", "pulse"].signal)
    assert [bar.get_width() for bar in bars.patches] == pytest.approx(
        np.where(board.status == "ok", board.errors, 0)[:, 0]
    )
    assert [text.get_text() for text in bars.texts][1:5] == board.status[1:5, 0].tolist()
    assert figure.legends[0].get_texts()[2].get_text() == r"_a/b \$x^\$"


def test_long_names_that_differ_at_their_end_differ_in_the_figure():
    board = score([XC(broken, lags=[0, lag]) for lag in (0.25, 0.75)], MOLECULE)
    legend = rdmcore.plot.scoreboard(board, Figure(layout="constrained")).legends[0]
    names = [text.get_text() for text in legend.get_texts()[1:3]]
    assert names == ["XC(broken, 2… up to 0.25)", "XC(broken, 2… up to 0.75)"]


def test_no_exact_run_is_made_for_a_case_that_nothing_applies_to(tmp_path):
    board = score(LDA(), ["dimer", "chain"], cache=tmp_path)
    assert board.status.tolist() == [["n/a", "n/a"]]
    assert list(tmp_path.iterdir()) == []
    rdmcore.plot.scoreboard(board, Figure()).savefig(tmp_path / "empty.png", dpi=30)


def test_a_warning_of_the_exact_run_is_repeated_each_time(tmp_path):
    x = np.linspace(-3, 3, 13)
    box = Case("box", grid_1d(x, -2 / np.sqrt(1 + x**2)), Kick(0.2), dt=0.1, steps=10)
    for _ in range(2):
        with pytest.warns(AccuracyWarning, match="exact run of 'box', the density reaches"):
            board = score(HartreeFock(), box, cache=tmp_path)
        assert "The exact run on box: the density reaches" in str(board)
        assert board.status.item() == "ok"
        assert "the same for the exact run" in board["HartreeFock()", "box"].message
    with pytest.warns(AccuracyWarning, match="exact run of 'box', the density reaches"):
        rdmcore.export(board, tmp_path / "board.csv")


def test_an_exact_run_that_fails_names_its_case_and_the_others_are_kept(tmp_path):
    cases = [CASE, replace(CASE, name="wrong", initial=7)]
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="the case 'wrong'"):
        score(HartreeFock(), cases, cache=tmp_path, executor=executor)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_bare_function_of_the_past_is_told_where_it_belongs():
    def exchange(past):
        return -U / 2 * past.density[0]

    assert "belongs in XC or Correlation" in entry(exchange).message
    assert "belongs in XC or Correlation" in entry(lambda _: np.zeros(2)).message
    assert entry(XC(exchange)).status == "ok"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"functionals": {}}, "at least one functional"),
        ({"functionals": "LDA"}, "must map names to functionals"),
        ({"functionals": {"LDA": "LDA"}}, "'LDA' must be a functional"),
        ({"functionals": {1: LDA()}}, "must be text"),
        ({"functionals": {"\x1b[2J": LDA()}}, "one line of text"),
        ({"functionals": [LDA(), LDA()]}, "a name of its own"),
        ({"cases": []}, "at least one case"),
        ({"cases": ["dimmer"]}, "did you mean 'dimer'"),
        ({"cases": [CASE, CASE]}, "a name of its own"),
        ({"cases": {"mine": CASE}}, "must be a list"),
        ({"cache": 3}, "cache must be a folder"),
        ({"executor": 2}, "executor must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        score(**{"functionals": HartreeFock()} | arguments)


def test_an_interruption_stops_the_runs(monkeypatch):
    begun = threading.Event()
    times = []

    def slow(past):
        times.append(past.time)
        begun.set()
        return np.zeros(2)

    def interrupt(*_):
        begun.wait(30)
        raise KeyboardInterrupt

    monkeypatch.setattr(scoring._ScoreStudy, "record", interrupt)
    long = replace(CASE, field=None, steps=100_000, every=1000)
    with ThreadPoolExecutor(2) as executor, pytest.raises(KeyboardInterrupt):
        score({"slow": XC(slow), "quick": XC(lambda _: 1 / 0)}, long, executor=executor)
    assert max(times) < 0.1 * long.dt * long.steps


@pytest.mark.slow
def test_dask_takes_closures():
    from distributed import Client

    strength = -U / 2
    functionals = {"closure": XC(lambda past: strength * past.density[0]), "raises": XC(broken)}
    case = replace(CASE, field=lambda time: PULSE(time)[2])
    local = {"processes": False, "dashboard_address": None, "protocol": "inproc://"}
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **local) as client:
        board = score(functionals, case, executor=client)
    assert board.errors[0] == pytest.approx(mixed_board().errors[0, 0], rel=1e-4)
    assert "raise KeyError" in board["raises", "pulse"].traceback


def no_xc(past):
    return np.zeros(2)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_processes_take_what_can_be_pickled():
    functionals = {"at the top": XC(no_xc), "lambda": XC(lambda past: no_xc(past))}
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        board = score(functionals, executor=executor)
    assert board.status.tolist() == [["ok"], ["failed"]]
    assert "define it at the top of a module" in board["lambda", "pulse"].message
    assert score(functionals).errors == pytest.approx(board.errors[0, 0])


@pytest.mark.slow
def test_a_fitted_functional_reaches_a_new_process():
    pulses = [rdmcore.Sin2Pulse(0.2, omega, cycles=2) for omega in (1.6, 2.0, 2.4)]
    dimer = hubbard(2, u=1.0).solve()
    runs = [rdmcore.tdci(dimer, pulse, dt=0.1, steps=100, sampling="magnus4") for pulse in pulses]
    functionals = {"fit": rdmcore.functionals.fit(runs, lags=[0, 0.4, 0.8]), "TDHF": HartreeFock()}
    unseen = rdmcore.Sin2Pulse(0.15, 2.2, cycles=2)
    cases = [Case(f"U = {u}", hubbard(2, u=u), unseen, dt=0.2, steps=40) for u in (1, 2)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        board = score(functionals, cases, executor=executor)
    assert board.status.tolist() == [["ok", "n/a"], ["ok", "ok"]]
    assert board.errors[0, 0] < board.errors[1, 0] / 5
    assert board.errors == pytest.approx(score(functionals, cases).errors, nan_ok=True)
