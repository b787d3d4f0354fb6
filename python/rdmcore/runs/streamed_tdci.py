"""TDCI that is written to a file as it goes, and goes on from the file's last checkpoint."""

import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

import numpy as np

from rdmcore.base.errors import collected_warnings, recorded_warnings, warn
from rdmcore.base.progress import Progress
from rdmcore.base.resources import single_threaded_blas
from rdmcore.base.types import Array
from rdmcore.ci.saved_vectors import saving_vectors
from rdmcore.dynamics.dense import Chunk, Saved
from rdmcore.dynamics.full_dynamics import FullDynamics, full_dynamics
from rdmcore.dynamics.kept import bytes_of, count_of
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, sample_with_absorber
from rdmcore.runs import checkpoint
from rdmcore.runs.results import Trajectory, result_tree, stored_bytes
from rdmcore.runs.tdci import TdciOptions, check_absorbed_run
from rdmcore.storage import hdf5, journal
from rdmcore.storage.locks import Owned
from rdmcore.storage.replacing import require_room
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.run_checks import check_run
from rdmcore.systems.system import System

_DYNAMICS = "dynamics_"  # The members of a slot that hold the dynamics' own state begin so.
_OVERHEAD_BYTES = 2**17  # For HDF5's own structure, and the small members of the slots.


class _Stream:
    """One run and its file. That is laid out at the first pause, which brings the start.

    Attributes:
        started: When the run would have begun, had it not been interrupted.
        rows, saved: How far it has come, and from where the dynamics can go on.
    """

    def __init__(
        self,
        path: Owned,
        system: System | Hamiltonian,
        drive: Drive,
        options: TdciOptions,
        label: checkpoint.Label,
        warnings: list[str],
    ) -> None:
        self._path = path
        self._system = system
        self._drive = drive
        self._options = options
        self._columns = options.columns(system, drive)
        self._label = label
        self._warnings = warnings
        self._first_rows: list[dict[str, Array]] = []
        self._has_inputs = False
        self._writer: journal.Writer | None = None
        self._opened = ExitStack()
        self._pace = checkpoint.Pace()
        self.started = time.perf_counter()
        self.rows = 0
        self.saved: Saved | None = None

    def _state(self) -> dict[str, Array]:
        return {
            **{_DYNAMICS + name: value for name, value in (self.saved or {}).items()},
            "step": np.array(self.rows * self._options.every, dtype=np.int64),
            "seconds": np.array(time.perf_counter() - self.started),
            "warnings": checkpoint.packed_warnings(self._warnings),
        }

    def _lay_out(self, rows: Iterable[dict[str, Array]]) -> None:
        fields = self._options.description(self._system, self._drive) | {"seconds": 0.0}
        tree = result_tree(fields, keeps_state=self._options.keep_state)
        del tree["seconds"]
        tree[journal.GROUP] = {"job": self._label}
        columns = self._columns | {"times": ((self._options.rows,), float)}
        journal.lay_out(self._path, "trajectory", tree, columns, rows, self._state())

    def store_inputs(self) -> None:
        """Lay out a file without rows, so that `resume` can go on with the search for the start."""
        if not self._has_inputs:
            self._warnings.extend(self._drive.idle)  # The stored drive does not hold these.
            self._lay_out([])
            self._has_inputs = True

    def _open(self) -> journal.Writer:
        if self._writer is None:
            if self._first_rows:
                self._lay_out(self._first_rows)
                self._first_rows = []
            elif not checkpoint.is_writable(self._path, self._state()):
                self._lay_out(checkpoint.stored_rows(self._path))
            self._writer = self._opened.enter_context(journal.Writer(self._path))
        return self._writer

    def _add(self, chunk: Chunk) -> None:
        row, rows = chunk
        times = np.arange(row, row + count_of(rows)) * self._options.every * self._options.dt
        arrays = rows | {"times": times}
        if self.saved is None:
            self._first_rows.append(arrays)
        else:
            self._open().append(arrays)
        self.rows += len(times)

    def _pause(self, saved: Saved) -> None:
        self.saved = saved
        writer = self._open()
        if self._pace.is_due():
            self._pace.commit(writer, self._state())

    def run(self, dynamics: FullDynamics) -> None:
        """Compute what remains. The last checkpoint also holds the warnings about the whole run."""
        options = self._options
        with self._opened, Progress(options.steps, shown=options.progress, what="tdci") as bar:
            arguments = (options.initial, options.every, self._columns, options.tolerance)
            chunks = dynamics.trajectory(*arguments, bar.reach, self._pause, self.saved)
            with single_threaded_blas():  # Only now: the eigensolver above gains from threads.
                for chunk in chunks:
                    self._add(chunk)
                    if self.rows == options.rows:  # No later step is kept.
                        break
            writer = self._open()
            with recorded_warnings() as raised:  # If warnings are errors, the run must be kept.
                _check_rows(self._path, self._system, self._drive, options)
            self._warnings.extend(text for text, _ in raised)
            for _ in range(journal.CHECKPOINT_SLOTS):  # No slot may be left with an unfinished run.
                writer.commit(self._state())
        for text, category in raised:
            warn(text, category)


def _check_rows(
    path: Owned, system: System | Hamiltonian, drive: Drive, options: TdciOptions
) -> None:
    """Warn as `tdci` does, without holding all of the file's rows."""
    with hdf5.opened(path) as file:
        check_absorbed_run(system, drive, options, file)
        if "edge" in file:
            system.warn_of_reflection(file["edge"][:], file["times"], drive.absorber)
        elif "rdm" in file:
            rdm = file["rdm"]
            pieces = (rdm[piece] for piece in journal.pieces(rdm, len(rdm)))
            system.warn_of_edge_in_pieces(pieces, file["times"], drive.absorber)


def _file_bytes(system: System | Hamiltonian, field: FieldLike, options: TdciOptions) -> int:
    """Return about what the file takes: its rows, a state in each slot, and the integrals."""
    rows = int(bytes_of(options.columns(system, field))) + 8 * options.rows
    slots = 16 * journal.CHECKPOINT_SLOTS * system.state_shape(options.initial)[0]
    tree = system.to_tree() if system.as_system is None else system.as_system.b_tensor
    return rows + slots + stored_bytes(tree) + _OVERHEAD_BYTES


def begin_tdci(
    path: Owned,
    system: System | Hamiltonian,
    field: FieldLike,
    options: TdciOptions,
    label: checkpoint.Label = None,
    earlier: Sequence[str] = (),
) -> None:
    """Stream TDCI to a file that the caller may replace, with its job's label and warnings."""
    require_room(path, _file_bytes(system, field, options))
    with collected_warnings() as warnings:
        warnings.extend(earlier)
        drive = sample_with_absorber(field, options.dt, options.steps, options.sampling)
        system.require_terms(drive.directions, drive.operators)
        stream = _Stream(path, system, drive, options, label, warnings)
        dynamics = full_dynamics(system, drive)
        with saving_vectors(path, stream.store_inputs):
            check_run(system, options.initial, drive)
            stream.run(dynamics)


def resume_tdci(path: Owned, stored: Trajectory, progress: bool | None) -> None:
    """Finish the run in a file, of which `stored` is any part. A start is found only once."""
    with hdf5.opened(path) as file:
        saved = checkpoint.read_checkpoint(file)
    options = TdciOptions(
        dt=stored.dt,
        steps=stored.steps,
        keep=stored.keep,
        keep_state=stored.state is not None,
        every=stored.every,
        progress=progress,
        **stored.inputs,
    )
    if saved["rows"] == options.rows:
        return
    with collected_warnings() as warnings:
        warnings.extend(stored.warnings)
        stream = _Stream(path, stored.system, stored.drive, options, saved.get("job"), warnings)
        stream.rows = int(saved["rows"])
        stream.started -= stored.seconds
        if stream.rows:
            names = [name for name in saved if name.startswith(_DYNAMICS)]
            stream.saved = {name.removeprefix(_DYNAMICS): saved[name] for name in names}
        else:
            check_run(stored.system, options.initial, stored.drive)
        stream.run(full_dynamics(stored.system, stored.drive))
