"""The runs of a training set in other forms: as series in time, and joined into one table."""

from collections.abc import Iterable

import numpy as np

from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import ROUNDING
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.dynamics.mean_field import MeanField
from rdmcore.fields.drive import Drive
from rdmcore.runs.stored_run import StoredRun
from rdmcore.storage.hdf5 import Tree
from rdmcore.systems.grid_orbitals import to_points
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

_SAME_ORBITALS = 1e-8  # Kept orbitals that differ by less are one basis, to the accuracy of a run.


def field_windows(run: Tree) -> Tree:
    """Return E and the potentials' strengths at each entry of the windows, and 0 before time 0."""
    steps = run["steps"][:, None] - run["lag_steps"]
    has_begun = steps[:, :, None] >= 0
    return {
        "field_windows": np.where(has_begun, run["field"][steps.clip(0)], 0.0),
        "strength_windows": np.where(has_begun, run["strengths"][steps.clip(0)], 0.0),
    }


def _columns(index: int, run: Tree) -> dict[str, Array]:
    """Return the arrays that have a row for each sample."""
    columns = {"windows": run["windows"], **field_windows(run), "times": run["times"]}
    columns["run"] = np.full(len(run["times"]), index)
    return columns | {f"targets/{name}": values for name, values in run["targets"].items()}


def _differs(first: Array | None, second: Array | None, tolerance: float = 0.0) -> bool:
    if first is None or second is None:
        return first is not second
    return first.shape != second.shape or not np.allclose(first, second, ROUNDING, tolerance)


def _difference(first: Tree, other: Tree) -> str | None:
    """Name what keeps the samples of two runs from standing in one table."""
    if _differs(first["lags"], other["lags"]):
        return "lags"
    if first["observables"] != other["observables"]:
        return "observables"
    if first["targets"].keys() != other["targets"].keys():
        return "targets"
    if first["strengths"].shape[1] != other["strengths"].shape[1]:
        return "number of potentials"
    arrays = [(first["windows"][:, 0], other["windows"][:, 0])]
    arrays += [(first["targets"][name], other["targets"][name]) for name in first["targets"]]
    if any(one.shape[1:] != two.shape[1:] for one, two in arrays):
        return "number of orbitals"
    # Each reduction of a grid keeps orbitals of its own, which only matrices depend on.
    has_matrices = any(one.ndim == 3 for one, _ in arrays)
    is_rotated = _differs(first.get("orbitals"), other.get("orbitals"), _SAME_ORBITALS)
    return (
        "orbitals" if has_matrices and is_rotated and first["system"] == other["system"] else None
    )


def joined_samples(runs: Iterable[tuple[int, Tree]], samples: int) -> Tree:
    """Return what `TrainingSet.arrays` does, from runs with their indices. Two are held at once."""
    joined: Tree = {}
    filled = 0
    for index, run in runs:
        columns = _columns(index, run)
        if not joined:
            first = run
            size = samples * sum(values[0].nbytes for values in columns.values())
            require_memory(size, f"a table of {samples:,} samples", "choose fewer with runs=")
            joined = {n: np.empty((samples, *x.shape[1:]), x.dtype) for n, x in columns.items()}
        elif what := _difference(first, run):
            raise ValueError(
                f"the runs {joined['run'][0]} and {index} differ in their {what}, so their samples "
                "make no one table; choose runs that agree with runs="
            )
        for name, values in columns.items():
            joined[name][filled : filled + len(values)] = values
        filled += len(run["times"])
    targets = {name: joined.pop(f"targets/{name}") for name in first["targets"]}
    return joined | {"targets": targets, "lags": first["lags"]}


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
        rdm = series[:length]
        if rdm.shape[1] != system.n_orbitals:  # A worker kept only some orbitals of a grid.
            size = 16.0 * length * system.n_orbitals**2
            require_memory(size, "Q on the grid's points", "give training_set a solved system")
            rdm = to_points(run["orbitals"], rdm)
        elif system.hamiltonian is not None and system.kept_orbitals is None:
            two_body = _two_body(run, MeanField(system.hamiltonian.integrals, drive), steps, series)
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
