"""Attempts at a reduction: the full runs, the error that each allows, and the search."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import resources
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.progress import Progress
from rdmcore.base.resources import TooLargeError, single_threaded_blas
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.dynamics.matrix_free import Bookmark, Watcher, ci_trajectory, parity_of_run
from rdmcore.fields.drive import Drive
from rdmcore.reduction.fewest_states import ALL_ORBITALS, FullRun, Outcome, StateSearch
from rdmcore.reduction.orbitals import candidate_orbitals
from rdmcore.reduction.packing import Packing, shared_parity
from rdmcore.reduction.response import allowed_share, weakest_parts
from rdmcore.reduction.snapshots import BATCH, Snapshots
from rdmcore.reduction.work import Work
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.reduction_record import RESPONSE_SHARE, Reduction
from rdmcore.systems.run_checks import check_run
from rdmcore.systems.system import System, with_details

# What a snapshot may miss, as a share of the MAE aimed at, and the snapshots in each step. A later
# attempt takes another full run. It is needed where the state turns far within one step.
_ATTEMPTS = ((1 / 4, 1), (1 / 30, 4), (1 / 1000, 32))
_FEWEST_SNAPSHOTS = 100  # A run of fewer steps takes more snapshots in each.
_LANCZOS_SHARE = 1 / 8  # The error of the full run itself, as a share of what a snapshot may miss.
_RUN_ROUNDING = 1e-13  # What rounding adds up to in a CI vector of norm 1, over a run.
# The same in Q, with what the eigensolver leaves, as a share of the mean size of Q's entries.
_RDM_ROUNDING = 1e-12
_REFERENCE_SHARE = 1 / 4  # The full run's own error may take this share of the error allowed.
_LOOSENING = 3  # A bound that cannot be met becomes this many times the least error found.
# The error is measured at every step if Q fits in `_CHECKED_BYTES`, up to `_CHEAP_DETERMINANTS`.
# Otherwise it is measured at as many steps as fit, and at least at `_CHECKED_STEPS`.
_CHECKED_BYTES = 2**26
_CHEAP_DETERMINANTS = 10**5
_CHECKED_STEPS = 200


def new_work(
    hamiltonian: Hamiltonian, drives: list[Drive], initial: ArrayLike, tolerance: float
) -> Work:
    """Find the start, and guess from each drive's weakest part how fine its run must be."""
    with collected_warnings() as warnings:
        check_run(hamiltonian, initial, *drives)
    start, eigenstates = hamiltonian.start(initial)
    fixed = _spanning(start, hamiltonian) if eigenstates is None else eigenstates
    # Rounding that breaks a parity would be magnified in the faintest rows of the basis.
    space = hamiltonian.space
    fixed = np.array([space.with_parity(row, space.parity(row)) for row in fixed])
    known = 0 if eigenstates is None else len(eigenstates)
    # No field moves a CI vector by more than its norm.
    impulses = [min([1.0, *(part.impulse for part in weakest_parts(d))]) for d in drives]
    aims = np.minimum(tolerance, np.multiply(impulses, [allowed_share(d) for d in drives]))
    return Work(start, fixed, known, aims, warnings, shared_parity(space, fixed))


def _spanning(start: Array, hamiltonian: Hamiltonian) -> Array:
    """Return orthonormal rows that hold `start`, and are real if the Hamiltonian is."""
    if hamiltonian.space.dtype.kind == "c":
        return start[None].astype(np.complex128)
    _, sizes, rows = np.linalg.svd([start.real, start.imag], full_matrices=False)
    return rows[sizes > _RUN_ROUNDING]


def _checked_steps(hamiltonian: Hamiltonian, drive: Drive) -> IntArray:
    """Return the steps at which the error is measured."""
    is_cheap = hamiltonian.n_determinants <= _CHEAP_DETERMINANTS
    affordable = _CHECKED_BYTES // (16 * hamiltonian.n_orbitals**2) if is_cheap else 0
    count = min(max(affordable, _CHECKED_STEPS), drive.steps + 1)
    return np.linspace(0, drive.steps, count).round().astype(np.int64)


def least_checkpoint_bytes(hamiltonian: Hamiltonian, drives: list[Drive]) -> int:
    """Count Q at the checked steps, and a batch of snapshots. The basis is not known before."""
    matrices = len(drives) * len(_checked_steps(hamiltonian, drives[0]))
    return 16 * matrices * hamiltonian.n_orbitals**2 + 8 * BATCH * hamiltonian.n_determinants


@dataclass
class Reducer:
    """Makes attempts until one gives a system. All that changes meanwhile is in `work`."""

    hamiltonian: Hamiltonian
    drives: list[Drive]
    tolerance: float
    progress: bool | None
    work: Work

    @cached_property
    def _steps(self) -> IntArray:
        return _checked_steps(self.hamiltonian, self.drives[0])

    @property
    def _entry_size(self) -> float:
        """The mean size of Q's entries, which turns an error of the CI vector into an MAE."""
        return float(np.abs(self.work.rdms[0][0]).mean())

    @property
    def _thresholds(self) -> RealArray:
        """What a snapshot of each drive may miss."""
        share = _ATTEMPTS[self.work.level][0]
        return np.asarray(np.maximum(share * self.work.aims, _RUN_ROUNDING))

    def system(self) -> System:
        """Return a system within the tolerance, and well under each response if that can be."""
        work = self.work
        work.pause()
        shares = np.array([allowed_share(drive) for drive in self.drives])
        while True:
            if work.basis is None:
                self._take_snapshots()
            responses = self._responses()
            rounding = _RDM_ROUNDING * self._entry_size
            bounds = np.minimum(np.maximum(shares * responses, rounding), self.tolerance)
            can_refine = (self._thresholds > _RUN_ROUNDING) & (not work.limited)
            own_errors = _LANCZOS_SHARE * self._thresholds * self._entry_size
            if not (can_refine & (own_errors > _REFERENCE_SHARE * bounds)).any():
                outcome = self._smallest(bounds, bounds)
                if outcome.system is not None:
                    return self._recorded(outcome, responses)
                if self._is_last_attempt(outcome.errors, bounds):
                    return self._recorded(self._loosened(outcome, bounds), responses)
            if (can_refine & (bounds < work.aims / 2)).any():
                work.begin_attempt(np.minimum(work.aims, bounds), work.level)
            else:
                work.begin_attempt(work.aims, work.level + 1)

    def _is_last_attempt(self, errors: RealArray, bounds: RealArray) -> bool:
        """Tell whether a finer run could not help, after a search has got as far as `errors`."""
        if self.work.limited or self.work.level + 1 == len(_ATTEMPTS):
            return True
        rounding = min(_LOOSENING * _RDM_ROUNDING * self._entry_size, self.tolerance)
        is_rounding = (errors < max(rounding, _RUN_ROUNDING)) & (self._thresholds <= _RUN_ROUNDING)
        return bool((is_rounding | (errors < bounds / _LOOSENING)).all())

    def _take_snapshots(self) -> None:
        """Run each drive, from where the work stands, and make the basis of their snapshots."""
        work = self.work
        thresholds = self._thresholds
        finest = float(thresholds.min())
        packing = Packing(self.hamiltonian.space, work.packed_parity)
        if work.snapshots is None:
            # The basis may fill a third of the memory, since the search holds copies of it.
            capacity = int(resources.memory_limit() / (3 * work.fixed[0].nbytes)) - BATCH
            fixed = packing.packed(work.fixed)
            work.snapshots = Snapshots(fixed, finest, max(capacity, len(fixed)))

        def see(vector: Array, weight: float) -> None:
            assert work.snapshots is not None
            work.snapshots.add(packing.packed(vector), weight)

        repeats = max(_FEWEST_SNAPSHOTS // max(self.drives[0].steps, 1), 1)
        points = _ATTEMPTS[work.level][1] * repeats
        finished = len(work.rdms) - (work.bookmark is not None)
        for drive, threshold in zip(self.drives[finished:], thresholds[finished:], strict=True):
            watcher = Watcher(partial(see, weight=finest / threshold), points)
            self._run(drive, watcher, _LANCZOS_SHARE * threshold)
        if work.is_first_attempt:
            with collected_warnings() as texts:
                for drive, rdm in zip(self.drives, work.rdms, strict=True):
                    self.hamiltonian.warn_of_edge(rdm, self._steps * drive.dt)
            work.warnings += texts
        packed = work.snapshots.basis()
        work.limited = work.snapshots.limited
        work.snapshots = None  # Its batch makes room for the whole vectors.
        work.basis = packing.unpacked(packed)
        work.basis[: len(work.fixed)] = work.fixed  # Packing has rounded their last bits.
        work.pause()

    def _run(self, drive: Drive, watcher: Watcher, error: float) -> None:
        """Run the full dynamics past `watcher`, and keep Q where the error is to be measured."""
        work = self.work
        size = self.hamiltonian.n_orbitals
        rdm = np.empty((len(self._steps), size, size), dtype=np.complex128)
        if work.bookmark is None:
            work.rdms.append(rdm[:0])
        row = len(work.rdms[-1])
        rdm[:row] = work.rdms[-1]

        def pause(bookmark: Bookmark) -> None:
            work.bookmark = bookmark
            work.rdms[-1] = rdm[:row]
            work.pause()

        start = work.start if work.bookmark is None else work.bookmark
        parity = parity_of_run(self.hamiltonian.space, start)
        bar = Progress(drive.steps, shown=self.progress, what="reduce")
        with single_threaded_blas(), bar:
            run = ci_trajectory(self.hamiltonian, drive, start, 1, error, bar.reach, watcher, pause)
            for step, vector in run:
                if step == self._steps[row]:
                    rdm[row] = self.hamiltonian.space.rdm(vector, parity)
                    row += 1
        work.rdms[-1] = rdm
        work.bookmark = None

    def _runs(self) -> list[FullRun]:
        pairs = zip(self.drives, self.work.rdms, strict=True)
        return [FullRun(drive, self._steps, rdm) for drive, rdm in pairs]

    def _responses(self) -> RealArray:
        """Return the weakest signal in each run, or infinity if there is none."""
        search = StateSearch(self.hamiltonian, self.work, self._runs())
        # Only a run whose own error is well under rounding can tell that a signal is no more.
        is_fine = _LANCZOS_SHARE * self._thresholds <= _REFERENCE_SHARE * _RDM_ROUNDING
        floors = np.where(is_fine, _RDM_ROUNDING * self._entry_size, 0.0)
        responses = []
        for index, floor in enumerate(floors):
            found = self.work.remembered(("signals", index), partial(search.signals, index))
            responses.append(found[found >= floor].min(initial=math.inf))
        return np.array(responses)

    def _smallest(self, wanted: RealArray, bounds: RealArray) -> Outcome:
        """Return the first system within `bounds`, or else the nearest miss.

        The bounds first `wanted` choose the orbitals, so that these stay the same in an attempt.
        """
        work = self.work
        misses = []
        candidates = candidate_orbitals(
            self.hamiltonian, work.fixed, work.rdms, self.tolerance, wanted
        )
        for index, orbitals in enumerate(candidates):
            label = ALL_ORBITALS if orbitals is None else f"candidate {index}"
            search = StateSearch(self.hamiltonian, work, self._runs(), orbitals, label)
            outcome = search.smallest(bounds, self.progress)
            if outcome.system is not None:
                return outcome
            misses.append(outcome)
        work.limited |= any(miss.is_limited for miss in misses)
        return min(misses, key=lambda miss: (miss.errors / bounds).max())

    def _loosened(self, miss: Outcome, wanted: RealArray) -> Outcome:
        """Return the best system that this attempt has within the tolerance, or raise an error."""
        bounds = wanted
        while miss.system is None:
            looser = np.clip(_LOOSENING * miss.errors, bounds, self.tolerance)
            if np.array_equal(looser, bounds):
                raise self._out_of_reach(miss)
            bounds = looser
            miss = self._smallest(wanted, bounds)
        return miss

    def _out_of_reach(self, miss: Outcome) -> ValueError:
        self.work.is_hopeless = True
        reached = (
            f"reduce cannot reach tolerance={self.tolerance:g}: it got as far as an MAE of "
            f"{miss.errors.max():.1e}, with {miss.states:,} states"
        )
        if self.work.limited:
            return TooLargeError(
                f"{reached}, and no more fit in memory",
                "raise tolerance, use a weaker or shorter field, or run tdci on the Hamiltonian",
            )
        return ValueError(
            f"{reached}, and rounding or too long a step allows no less; raise tolerance"
        )

    def _recorded(self, outcome: Outcome, responses: RealArray) -> System:
        """Return the system with its record, and warn if its error shows beside a response."""
        assert outcome.system is not None
        assert outcome.initial is not None
        errors = outcome.errors
        worst = int((errors / responses).argmax())
        if errors[worst] > RESPONSE_SHARE * responses[worst]:
            remedy = "no more states fit in memory; run tdci on the Hamiltonian"
            if not self.work.limited:
                remedy = "rounding allows no less; make the field's weakest part stronger"
            text = (
                f"reduce got as far as an MAE of {errors[worst]:.1e}, which is not small beside a "
                f"response of {responses[worst]:.1e} to {self.drives[worst].description:.200}: "
                f"{remedy}"
            )
            self.work.warnings.append(text)
            warn(text)
        sampled = [text for drive in self.drives for text in drive.warnings]
        record = Reduction(
            error=float(errors.max()),
            tolerance=self.tolerance,
            drives=tuple(self.drives),
            initial=outcome.initial,
            determinants=self.hamiltonian.n_determinants,
            errors=errors,
            signal_errors=outcome.signal_errors,
            responses=responses,
            warnings=tuple(dict.fromkeys(sampled + self.work.warnings)),
        )
        return with_details(outcome.system, reduction=record)
