"""All that `learn` takes in the place of a `Recording`."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from rdmcore.analysis.derived import repeat
from rdmcore.analysis.observables import dipole
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.learning.recording import Recording
from rdmcore.readers.array_files import first_bytes
from rdmcore.runs.results import Trajectory, rdm_of
from rdmcore.runs.stored_run import StoredRuns
from rdmcore.storage import hdf5, kinds
from rdmcore.systems.problem import Problem

RecordingLike: TypeAlias = Recording | Trajectory | StoredRuns | str | Path


def recordings_of(given: object) -> list[Recording]:
    """Return the recordings in one source or in several, and repeat the warnings of their runs."""
    sources: Iterable[object] = [given]
    if isinstance(given, Iterable) and not isinstance(given, str | StoredRuns):
        sources = given
    recordings = [recording for source in sources for recording in _recordings(source)]
    if not recordings:
        raise ValueError("recordings must hold at least one run")
    return recordings


def is_stored(path: str | Path) -> bool:
    """Tell one of our own files from another program's table or archive."""
    return first_bytes(path) == hdf5.SIGNATURE


def _recordings(source: object) -> Iterator[Recording]:
    origin = ""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        origin = f" in {path}"
        source = kinds.load(path) if is_stored(path) else Recording.from_file(path)
    if isinstance(source, Recording):
        repeat(source.drive.warnings)
        yield source
    elif isinstance(source, Trajectory):
        if source.every != 1:
            raise ValueError(
                f"learn needs every step of a run, and the one{origin or ' given'} kept one in "
                f"{source.every}; run it with every=1"
            )
        repeat(source.warnings)
        rdm = rdm_of("recordings", source) if source.has_rdm else None
        yield _recording(source.system, source.drive, dipole(source), rdm)
    elif isinstance(source, StoredRuns) and callable(source.runs):  # A model has `runs` too.
        for run in source.runs():
            repeat(run.warnings)
            yield _recording(run.system, run.drive, run.dipole, run.rdm)
    else:
        raise TypeError(
            "recordings must each be an rdmcore.Recording, a result, a training set or the file of "
            f"one, got {type(source).__name__}{origin}"
        )


def _recording(system: Problem, drive: Drive, moments: RealArray, rdm: Array | None) -> Recording:
    """The system serves only to write a grid's potentials in the orbitals of Q."""
    if drive.operators is not None:
        drive = replace(drive, operators=system.in_orbitals(drive.operators))
    return Recording(drive, dt=drive.dt, dipole=moments, rdm=rdm)
