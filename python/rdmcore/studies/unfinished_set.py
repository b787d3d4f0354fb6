"""The folder that keeps the finished runs of a training set, until its file is complete.

HDF5 does not survive an interrupted change of its structure, and a set can be too large to write
again after each run. So each run is a small file that appears whole or not at all, and the set is
assembled from them once. The caller owns the set's file, and with it this folder.
"""

import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from rdmcore.storage import hdf5
from rdmcore.studies.fingerprint import Fingerprint
from rdmcore.studies.training_file import run_name
from rdmcore.studies.training_point import Samples
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, problem_from_tree

_KIND = "unfinished_training_set"
_SUFFIX = ".unfinished"
_LONGEST_NAME = 255  # In bytes, on common file systems.
_RUN_FILE = re.compile(r"run-(\d+)\.h5")
# What a killed writer leaves of any file in the folder.
DEBRIS = re.compile(r"\.(run-\d+|inputs|assembled)\.h5\..*(part|lock)")


class UnfinishedSet:
    """The folder beside the set's file, which is `destination`.

    Attributes:
        assembled: The complete set, between its assembly and its move to `destination`.
    """

    def __init__(self, destination: str | Path) -> None:
        self.destination = Path(destination).resolve()
        name = os.fsencode(self.destination.name)[: _LONGEST_NAME - len(_SUFFIX)]
        self.folder = self.destination.with_name(name.decode(errors="ignore") + _SUFFIX)
        self.assembled = self.folder / "assembled.h5"
        self._inputs = self.folder / "inputs.h5"

    def _matching(self, pattern: re.Pattern[str]) -> list[re.Match[str]]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        return list(filter(None, map(pattern.fullmatch, names)))

    def _run_file(self, index: int) -> Path:
        return self.folder / f"run-{run_name(index)}.h5"

    def runs(self) -> set[int]:
        """Return the indices of the runs that it holds."""
        return {int(match[1]) for match in self._matching(_RUN_FILE)}

    def holds_work(self) -> bool:
        """Tell whether there is anything to resume."""
        return self.assembled.exists() or bool(self.runs())

    def begin(self, fingerprint: Fingerprint, systems: Mapping[int, System | Hamiltonian]) -> None:
        """Start afresh, with each system under the index of its first run."""
        self.remove()
        # The set that is being replaced may be private, and then so are its successor's runs.
        self.folder.mkdir(0o700 if self.destination.exists() else 0o777, exist_ok=True)
        trees = {str(index): system.to_tree() for index, system in systems.items()}
        hdf5.save(self._inputs, _KIND, {"fingerprint": fingerprint._asdict(), "systems": trees})

    def fingerprint(self) -> Fingerprint:
        """Return the fingerprint that it began with."""
        with hdf5.opened(self._inputs) as file:
            return Fingerprint(**hdf5.read_tree(file["fingerprint"]))

    def systems(self) -> dict[int, System | Hamiltonian]:
        """Return the systems that it began with."""
        with hdf5.opened(self._inputs) as file:
            trees = hdf5.read_tree(file["systems"])
            return {int(index): problem_from_tree(tree) for index, tree in trees.items()}

    def write_run(self, index: int, samples: Samples) -> None:
        """Keep a finished run."""
        hdf5.save(self._run_file(index), _KIND, {"samples": samples._asdict()})

    def read_run(self, index: int) -> Samples:
        """Return a run that was kept."""
        with hdf5.opened(self._run_file(index)) as file:
            return Samples(**hdf5.read_tree(file["samples"]))

    def publish(self) -> None:
        """Move the assembled set to its destination, with the permissions of a file there."""
        self.remove_matching(_RUN_FILE)  # First, since no call clears them beside a finished set.
        if self.destination.exists():
            former = self.destination.stat()
            for user in (former.st_uid, -1):  # Only root may keep the user.
                with suppress(OSError):
                    os.chown(self.assembled, user, former.st_gid)
            with suppress(OSError):  # Not every file system has modes.
                shutil.copymode(self.destination, self.assembled)
        self.assembled.replace(self.destination)

    def remove_matching(self, pattern: re.Pattern[str]) -> None:
        """Remove its files of one sort."""
        for match in self._matching(pattern):
            (self.folder / match[0]).unlink()

    def remove(self) -> None:
        """Remove all that was kept. Files of others stay, and then so does the folder."""
        if self.folder.is_dir():
            self.remove_matching(_RUN_FILE)
            self.remove_matching(DEBRIS)
            self.assembled.unlink(missing_ok=True)
            self._inputs.unlink(missing_ok=True)
            with suppress(OSError):
                self.folder.rmdir()
