"""What `learn` reaches, beside its peers. Usage: python benchmarks/learning.py [TABLE ...]

The tables with other people's data need their files in ../shared/reference.
"""

import sys
import time
import warnings

import learning_cases as cases
import learning_peers as peers
import numpy as np
from common import publish

import rdmcore
from rdmcore.window.coordinates import Coordinates

SEEDS = 20
PAPERS_MOLECULES = [(name, basis) for basis in ("sto-3g", "6-31g") for name in ("H2", "HeH+")]
TRUE_STATES = {"sto-3g": 3, "6-31g": 10}  # The singlets.
WATER_LINES = (0.34415, 0.43250, 0.50898, 0.57008, 0.70343, 1.1344)
# The matrices behind the authors' tables: the energies, and the sizes of the upper triangle of μ.
AUTHORS_ENERGIES = (1.0340045, 2.3588894)
AUTHORS_DIPOLES = (1.0724436, 1.6277593, 0.2589907, 0.2712937, 0.0676768, 1.6780414)
OVER_THE_BEST_PEER = 30


def verdict(goal, is_met):
    return f"{goal}: {'met' if is_met else 'MISSED'}"


def predicted(model, task, field):
    """Return a prediction's largest MAE, its estimate, and the largest MAE of Q against Q(0)."""
    exact = task.exact(field)
    prediction = model.predict(field, **task.unseen_grid)
    change = np.abs(exact.rdm - exact.rdm[0]).mean(axis=(1, 2)).max()
    return float(rdmcore.mae(prediction, exact).max()), float(prediction.error_estimate), change


def learning_the_papers_pulse():
    rows = []
    for noise in (0.0, 1e-6):
        for name, basis in PAPERS_MOLECULES:
            errors, seconds, sizes = [], [], []
            for seed in range(SEEDS if noise == 0 else SEEDS // 4):
                task = cases.papers_pulse(name, basis, seed)
                model = rdmcore.learn(task.recordings(noise, seed), noise=noise, seed=seed)
                errors.append(predicted(model, task, *task.unseen)[0])
                seconds.append(model.seconds)
                sizes.append(model.n_states)
            right = sizes.count(TRUE_STATES[basis])
            goal = verdict(
                "1e-9 in 19 of 20, in 3 s", sorted(errors)[-2] < 1e-9 and np.median(seconds) <= 3
            )
            if noise:
                goal = verdict("1e-4, no false state", max(errors) < 1e-4 and right == len(sizes))
            rows.append(
                {
                    "molecule": f"{name}/{basis.upper()}",
                    "errors in the data": noise,
                    "seeds": len(errors),
                    "with the true number of states": right,
                    "median MAE": float(np.median(errors)),
                    "largest MAE": max(errors),
                    "median seconds": float(np.median(seconds)),
                    "goal": goal,
                }
            )
    return rows


def peer_errors(task, recordings):
    """Return each peer's largest MAE for each unseen field, on the recordings' own time step."""
    start = recordings[0].rdm[0]
    coordinates = Coordinates.complete(len(start))
    changes = [coordinates.of(run.rdm - start) for run in recordings]
    moves = np.abs(np.vstack(changes)).max(axis=0) > 1e-10

    def strengths(drive):
        return drive.samples.repeat(drive.lengths, axis=0)[:, 0, 2]

    runs = [(strengths(run.drive), q[:, moves]) for run, q in zip(recordings, changes, strict=True)]
    exact = [task.exact(field) for field in task.unseen]
    errors = {}
    for name in peers.PEERS:
        predict = peers.tuned(name, runs)
        errors[name] = []
        for run in exact:
            values = np.zeros((len(run.rdm), len(moves)))
            values[:, moves] = predict(strengths(run.drive))
            with np.errstate(all="ignore"):
                misses = np.abs(start + coordinates.matrices(values) - run.rdm).mean(axis=(1, 2))
            errors[name].append(float(np.nan_to_num(misses, nan=np.inf, posinf=np.inf).max()))
    return errors


def learning_beside_peers():
    ion = cases.papers_pulse("HeH+", "6-31g", 0)
    tasks = [
        ("HeH+/6-31G", ion._replace(unseen_grid=ion.grid | {"steps": 2000}), 1e-9, 0, 3),
        ("LiH/STO-3G", cases.lithium_hydride(), 0, 1e-4, 300),
        ("H6/STO-3G", cases.hydrogen_six(), 2e-4, 0, 60),
    ]
    rows = []
    for name, task, absolute, relative, seconds in tasks:
        recordings = task.recordings()
        model = rdmcore.learn(recordings)
        rivals = peer_errors(task, recordings)
        for index, field in enumerate(task.unseen):
            error, estimate, change = predicted(model, task, field)
            theirs = {peer: errors[index] for peer, errors in rivals.items()}
            wanted = absolute + relative * change
            is_met = error < min(wanted, min(theirs.values()) / OVER_THE_BEST_PEER)
            rows.append(
                {
                    "system": name,
                    "unseen pulse": f"{field.amplitude:.2g} at {field.omega:.3g}",
                    "Q changes by": change,
                    "states": model.n_states,
                    "seconds": model.seconds,
                    "MAE": error,
                    "its estimate": estimate,
                    **{peer: each if each < 10 else "diverges" for peer, each in theirs.items()},
                    "goal": verdict(
                        f"{wanted:.1e} in {seconds} s", is_met and model.seconds < seconds
                    ),
                }
            )
    return rows


def learning_ten_atoms():
    task = cases.hydrogen_ten()
    model = rdmcore.learn(task.recordings())
    (field,) = task.unseen
    exact = task.exact(field)
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        prediction = model.predict(field, **task.unseen_grid)
        seconds.append(time.perf_counter() - started)
    change = np.abs(exact.rdm - exact.rdm[0]).mean(axis=(1, 2)).max()
    share = float(rdmcore.mae(prediction, exact).max() / change)
    ratio = exact.seconds / float(np.median(seconds))
    return [
        {
            "states": model.n_states,
            "seconds to learn": model.seconds,
            "MAE / change of Q": share,
            "its estimate": float(prediction.error_estimate / change),
            "seconds of tdci": exact.seconds,
            "seconds to predict": float(np.median(seconds)),
            "times faster": ratio,
            "goal": verdict("1%, 1,000 times faster", share < 0.01 and ratio > 1000),
        }
    ]


def authors_row():
    model = rdmcore.learn(cases.authors_tables())
    found = np.append(model.energies[1:3], np.abs(model.dipole[2][np.triu_indices(3)]))
    error = float(np.abs(found - [*AUTHORS_ENERGIES, *AUTHORS_DIPOLES]).max())
    goal = verdict("1e-6", model.n_states == 3 and error < 1e-6)
    return "six TDCI tables of HeH+: energies and dipoles", model, error, ("", ""), goal


def water_row():
    model = rdmcore.learn(cases.nwchem_water())
    error = float(np.abs(model.energies[:, None] - WATER_LINES).min(axis=0).max())
    goal = verdict("1e-3", error < 1e-3)
    return "three TDHF kicks of water: six lines", model, error, ("", ""), goal


def kick_row(axis):
    known, whole = 2000, 22_000
    dipole = cases.hydrogen_kick(axis)[: whole + 1]
    kick = rdmcore.Kick(1e-3)
    model = rdmcore.learn(rdmcore.Recording(kick, dt=0.1, dipole=dipole[: known + 1]))
    error = float(
        np.abs(model.predict(kick, dt=0.1, steps=whole).dipole[:, 2] - dipole)[known:].max()
    )
    misses = peers.esprit_misses(dipole[: known + 1], dipole[known + 1 :])
    cut = 4 * known // 5
    held_out = peers.esprit_misses(dipole[:cut], dipole[cut : known + 1])
    rivals = (float(misses[held_out.argmin()]), float(misses.min()))
    name = f"200 a.u. of a TDDFT kick of H2 along {'xyz'[axis]}: the next 2,000"
    return name, model, error, rivals, verdict("the tuned ESPRIT's", error <= rivals[0])


def learning_from_other_programs():
    found = [authors_row(), water_row(), kick_row(0), kick_row(2)]
    return [
        {
            "data: what is compared": name,
            "states": model.n_states,
            "seconds": model.seconds,
            "largest error": error,
            "ESPRIT, tuned": rivals[0],
            "ESPRIT, in hindsight": rivals[1],
            "goal": goal,
        }
        for name, model, error, rivals, goal in found
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", rdmcore.AccuracyWarning)
    tables = (
        learning_the_papers_pulse,
        learning_beside_peers,
        learning_ten_atoms,
        learning_from_other_programs,
    )
    named = {table.__name__: table for table in tables}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"there is no table {unknown.pop()}; the tables are {', '.join(named)}")
    for name in sys.argv[1:] or named:
        publish(name, named[name](), "learning-benchmarks.md")
