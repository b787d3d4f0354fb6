"""Putting a run of a training set together again, from its overlapping windows."""

import numpy as np

from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.dynamics.mean_field import MeanField
from rdmcore.fields.drive import Drive
from rdmcore.runs.stored_run import StoredRun
from rdmcore.storage.hdf5 import Tree
from rdmcore.systems.grid_orbitals import to_points
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System


def _series(run: Tree) -> tuple[IntArray, Array]:
    """Return each step that a window or the target "rdm" holds, once, and what it holds there."""
    steps = run["steps"]
    parts = [(steps - lag, run["windows"][:, j]) for j, lag in enumerate(run["lag_steps"])]
    if "rdm" in run["targets"]:
        parts.append((steps, run["targets"]["rdm"]))
    # The resting past repeats step 0.
    held = np.unique(np.concatenate([when.clip(0) for when, _ in parts]))
    series = np.empty((len(held), *run["windows"].shape[2:]), run["windows"].dtype)
    for when, values in parts:
        series[np.searchsorted(held, when.clip(0))] = values
    return held, series


def _whole_length(steps: IntArray, run: Tree) -> int:
    """Return how many steps from 0 are held with no gap, if they reach the last window."""
    gaps = np.flatnonzero(steps != np.arange(len(steps)))
    length = int(gaps[0]) if len(gaps) else len(steps)
    if length < 2 or length <= run["steps"][-1] - run["lag_steps"].min():
        raise ValueError(
            f"this training set does not hold each step of its runs: step {length} is in no "
            "window. Write it with every=1, delay=0 and stride=1, which is also its smallest form "
            "that does, or give results of tdci"
        )
    return length


def _dipole(system: System | Hamiltonian, correlated: RealArray) -> RealArray:
    """Return the electrons' dipole `(times, 3)`, from that of the correlated ones."""
    core = system.orbitals.core_dipole
    known = [axis in system.dipole_axes for axis in "xyz"]
    dipole = np.full((len(correlated), 3), np.nan)
    dipole[:, known] = correlated if core is None else correlated + core[known]
    return dipole


def _two_body(run: Tree, mean_field: MeanField, steps: IntArray, rdm: Array) -> Array | None:
    """Return the two-body term of the samples, if the set holds it or C beside its Q."""
    targets = run["targets"]
    if "two_body" in targets:
        return np.asarray(targets["two_body"])
    if "correlation" in targets and np.isin(run["steps"], steps).all():
        present = rdm[np.searchsorted(steps, run["steps"])]
        return np.asarray(targets["correlation"] + mean_field.mean_field(present))
    return None


def stored_run(run: Tree, system: System | Hamiltonian, whole: bool) -> StoredRun:
    """Return the run in a group of the file. If `whole`, it has all of its steps from 0."""
    if run["observables"] not in ("all", "dipole"):
        raise ValueError(
            f"this training set holds only a part of Q, its {run['observables']!r}. Write it "
            "without observables, or give results of tdci"
        )
    steps, series = _series(run)
    drive = Drive(**run["drive"])
    length = _whole_length(steps, run) if whole else len(steps)
    rdm = two_body = None
    if run["observables"] == "all":
        # A worker that chose the states of a grid kept only the orbitals that they use.
        kept = system.kept_orbitals if series.shape[1] == system.n_orbitals else run["orbitals"]
        if system.hamiltonian is not None:
            mean_field = MeanField(system.hamiltonian.integrals, drive, kept)
            two_body = _two_body(run, mean_field, steps, series)
        rdm = series[:length]
        if series.shape[1] != system.n_orbitals:
            size = 32.0 * len(steps) * system.n_orbitals**2
            require_memory(size, "Q on the grid's points", "give training_set a solved system")
            rdm = to_points(kept, rdm)
            two_body = None if two_body is None else to_points(kept, two_body)
        axes = ["xyz".index(axis) for axis in system.dipole_axes]
        series = np.einsum("apq,tqp->ta", system.dipole_integrals()[axes], rdm).real
    last = int(steps[length - 1])
    within = run["steps"] <= last
    return StoredRun(
        system=system,
        drive=drive.until(last),
        steps=steps[:length],
        rdm=rdm,
        dipole=_dipole(system, series[:length]),
        target_steps=run["steps"][within],
        two_body=None if two_body is None else two_body[within],
        warnings=(run["message"],) if run["message"] else (),
    )
