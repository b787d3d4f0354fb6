"""`LearnedModel`: what `learn` found, and its predictions."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from rdmcore.base import checks, units
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.execution import core_execution
from rdmcore.base.resources import require_memory, single_threaded_blas
from rdmcore.base.summary import Summarised
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.b_tensor import operator_matrices
from rdmcore.ci.integrals import Orbitals
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, checked_every, checked_grid, sample
from rdmcore.learning.error_model import ErrorModel
from rdmcore.learning.few_level import FewLevel, packed, packed_densities
from rdmcore.learning.physical import Operators
from rdmcore.learning.prediction import Prediction
from rdmcore.learning.schedule import schedule_of
from rdmcore.storage import hdf5, kinds
from rdmcore.systems.system import System, with_details
from rdmcore.window.coordinates import Coordinates

_CACHED_ENTRIES = 2**15  # Q is formed in chunks whose arrays stay in the processor's cache.


class FittedRun(NamedTuple):
    """One recording beside the model's account of it.

    Attributes:
        dipole, fitted: `(steps + 1, 3)`, the recorded dipole and the model's.
        misfit: The root mean square of the residuals in the dipole and Q, as a share of the signal.
    """

    dt: float
    dipole: RealArray
    fitted: RealArray
    misfit: float


@dataclass(frozen=True, eq=False, repr=False)
class LearnedModel(Summarised):
    """A few-level system that explains some recordings: H(t) = diag(energies) − E(t)·dipole.

    Where the recordings show all states that their fields reach, these are the true ones. Otherwise
    the weakest are effective states, which stand in for several.

    Attributes:
        runs: For each recording, its `dt` and `dipole`, the `fitted` dipole, and the `misfit`.
        seconds: The time that learning took.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=3.0).solve()
        >>> model = rdmcore.learn(rdmcore.tdci(dimer, rdmcore.Kick(0.5), dt=0.1, steps=100))
        >>> print(*(f"{energy:.4f}" for energy in model.energies))
        0.0000 4.0000 5.0000
    """

    _error_model: ErrorModel
    _operators: Operators
    _populations: RealArray
    runs: tuple[FittedRun, ...]
    seconds: float

    @property
    def _order(self) -> IntArray:
        return np.argsort(self._error_model.model.energies, kind="stable")

    @property
    def n_states(self) -> int:
        """n, the number of states."""
        return self._error_model.model.size

    @property
    def energies(self) -> RealArray:
        """`(n,)`, ascending, in hartree. The state in which the recordings start has 0."""
        return self._error_model.model.energies[self._order]

    @property
    def populations(self) -> RealArray:
        """`(n,)`, the largest population of each of those states in the recordings.

        A state whose population is tiny may only imitate the recording program's own error.
        """
        return self._populations[self._order]

    @property
    def dipole(self) -> Array:
        """`(3, n, n)`, the dipole between those states, with the recordings' offset.

        It is NaN along an axis that was neither recorded nor driven.
        """
        return _real_if_exact(self._operators.dipole[:, self._order][:, :, self._order])

    @property
    def misfit(self) -> float:
        """The largest of the runs' misfits, as a share of its signal."""
        return max(run.misfit for run in self.runs)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each `AccuracyWarning` of `learn`. Every prediction repeats them."""
        return self._error_model.warnings

    @cached_property
    def system(self) -> System | None:
        """The model as a `System`, or None if Q was not recorded. Its state 0 is the start."""
        dipole, b_tensor, orbital_dipole = self._operators
        if b_tensor is None:
            return None
        matrices = [np.nan_to_num(dipole), b_tensor]
        system = System(self._error_model.model.energies, *map(_real_if_exact, matrices))
        return with_details(
            system,
            dipole_axes=_known_axes(dipole[:, 0, 0]),
            orbitals=Orbitals(None if orbital_dipole is None else _real_if_exact(orbital_dipole)),
            evidence=self._error_model,
        )

    def predict(
        self,
        field: FieldLike,
        *,
        dt: float,
        steps: int,
        tolerance: float | None = None,
        sampling: str = "left",
        every: int = 1,
    ) -> Prediction:
        """Return the response to any field, from the state in which the recordings start.

        Args:
            field, dt, steps, sampling, every: As in `tdci`. They need not be the recordings' own.
            tolerance: Raise an `AccuracyWarning` if `error_estimate` is above this. By default,
                above 1% of the predicted change of Q or, without Q, of the dipole.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=3.0).solve()
            >>> fields = rdmcore.probe_fields(amplitude=1.0, band=5.0, dt=0.1, steps=100, count=2)
            >>> model = rdmcore.learn(rdmcore.tdci(dimer, f, dt=0.1, steps=100) for f in fields)
            >>> pulse = rdmcore.Sin2Pulse(1.0, 4.0, cycles=5)
            >>> prediction = model.predict(pulse, dt=0.02, steps=1000)
            >>> exact = rdmcore.tdci(dimer, pulse, dt=0.02, steps=1000)
            >>> print(rdmcore.mae(prediction, exact).max() < 1e-9)
            True
        """
        dt, steps = checked_grid(dt, steps)
        every = checked_every(every)
        tolerance = None if tolerance is None else checks.tolerance(tolerance)
        entries = self._error_model.n_orbitals**2 + self.n_states + 2
        require_memory(
            16.0 * (steps // every + 1) * entries + 200.0 * steps,
            f"a prediction of {steps:,} steps",
            "reduce steps, or keep fewer with every=",
        )
        kept = np.arange(0, steps + 1, min(every, steps + 1))
        with collected_warnings() as warnings, single_threaded_blas():
            drive = sample(field, dt, steps, sampling)
            dipole, rdm = self._response(drive, kept)
            for text in drive.idle:
                warn(text)
            estimate = self._error_model.estimate(drive)
            self._error_model.warn_if_inaccurate(estimate, tolerance)
        dipole[:, np.isnan([run.dipole[0] for run in self.runs]).all(axis=0)] = np.nan
        return Prediction(
            times=kept * dt,
            dipole=dipole,
            rdm=rdm,
            error_estimate=np.float64(estimate.error),
            dipole_error_estimate=np.float64(estimate.dipole_error),
            drive=drive,
            warnings=tuple(warnings),
        )

    def _response(self, drive: Drive, steps: IntArray) -> tuple[RealArray, ComplexArray | None]:
        model = FewLevel(self._error_model.model.energies, self._couplings(drive))
        states = model.states([schedule_of(drive, drive.directions.T)], [steps], core_execution(1))
        dipole = self._operators.dipole_of(states)
        if self._operators.b_tensor is None:
            return dipole, None
        size = self._error_model.n_orbitals
        rdm = np.empty((len(steps), size, size), dtype=np.complex128)
        length = max(1, _CACHED_ENTRIES // max(self._table.shape))
        for first in range(0, len(steps), length):
            chunk = slice(first, first + length)
            halves = (packed_densities(states[chunk]) @ self._table).reshape(-1, size, size) / 2
            np.add(halves, halves.swapaxes(1, 2), out=rdm.real[chunk])
            np.subtract(halves, halves.swapaxes(1, 2), out=rdm.imag[chunk])
        return dipole, rdm

    @cached_property
    def _table(self) -> RealArray:
        """`(n², K²)`, which takes the packed density matrix to the packed Q."""
        b_tensor = self._operators.b_tensor
        assert b_tensor is not None
        images = ((1 + 1j) * b_tensor + (1 - 1j) * b_tensor.swapaxes(0, 1)) / 2
        return packed(images).reshape(self.n_states**2, -1)

    def _couplings(self, drive: Drive) -> ComplexArray:
        """Return the coupling along each of a drive's directions, also where none was recorded."""
        terms = self._error_model.terms
        dipole, b_tensor, _ = self._operators
        learned = drive.directions @ terms.placing(drive)
        beyond = drive.directions @ terms.beyond(drive)
        is_beyond = np.abs(beyond) > INPUT_ROUNDING * np.abs(learned).max(axis=1, keepdims=True)
        couplings = np.tensordot(learned, self._error_model.model.couplings, axes=1)
        if unknown := set(_axes(is_beyond[:, :3].any(axis=0))) - set(_known_axes(dipole[:, 0, 0])):
            raise ValueError(
                f"the recordings say nothing of the dipole along {min(unknown)} by itself, and "
                "this field's direction is no combination of theirs; record a run with such a field"
            )
        couplings += np.tensordot(beyond[:, :3], np.nan_to_num(dipole), axes=1)
        if is_beyond[:, 3:].any():
            if b_tensor is None or beyond.shape[1] - 3 != b_tensor[0, 0].size:
                raise ValueError(
                    "this Potential was in no recording, so the model needs Q in the orbitals that "
                    "its operator acts on; record a run with it, or record Q"
                )
            operators = Coordinates.complete(b_tensor.shape[2]).matrices(beyond[:, 3:])
            couplings -= operator_matrices(b_tensor, operators)
        return couplings

    def summary(self) -> dict[str, str]:
        holds = "the dipole" if self._operators.b_tensor is None else "the dipole and Q"
        count = f"{len(self.runs)} recording" + ("" if len(self.runs) == 1 else "s")
        rows = {
            "learned from": f"{count} of {holds}, in {self.seconds:.3g} s",
            "misfit": f"{self.misfit:.1e} of the signal, at most",
            "state": f"{'energy (Ha)':>13}{'(eV)':>10}{'population':>12}   |dipole| from the start",
        }
        start = int(self._order.argmin())
        axes = _known_axes(self.dipole[:, 0, 0])
        for state, energy in enumerate(self.energies):
            moments = np.abs(self.dipole[:, start, state])
            listed = "  ".join(f"{axis} {moments['xyz'.index(axis)]:.7f}" for axis in axes)
            text = "the start" if state == start else listed
            level = f"{energy:13.8f}{units.to_ev(energy):10.4f}{self.populations[state]:12.1e}"
            rows[str(state)] = f"{level}   {text}"
        return rows | {f"warning {number}": text for number, text in enumerate(self.warnings, 1)}

    def save(self, path: str | Path) -> None:
        """Write the model to an HDF5 file, which `load` reads.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=3.0).solve()
            >>> model = rdmcore.learn(rdmcore.tdci(dimer, rdmcore.Kick(0.5), dt=0.1, steps=100))
            >>> model.save("model.h5")
            >>> rdmcore.load("model.h5").n_states
            3
        """
        tree = {
            "evidence": self._error_model.to_tree(),
            "operators": self._operators._asdict(),
            "populations": self._populations,
            "runs": {str(index): run._asdict() for index, run in enumerate(self.runs)},
            "seconds": self.seconds,
        }
        hdf5.save(path, "learned_model", tree)

    @classmethod
    def from_tree(cls, tree: hdf5.Tree) -> Self:
        """Return a stored model."""
        runs = tuple(FittedRun(**tree["runs"][str(index)]) for index in range(len(tree["runs"])))
        return cls(
            ErrorModel.from_tree(tree["evidence"]),
            Operators(**tree["operators"]),
            tree["populations"],
            runs,
            tree["seconds"],
        )


kinds.register_tree("learned_model", LearnedModel.from_tree)


def _real_if_exact(values: ComplexArray) -> Array:
    return values if np.nan_to_num(values.imag).any() else values.real.copy()


def _axes(chosen: Array) -> str:
    return "".join(axis for axis, is_chosen in zip("xyz", chosen, strict=True) if is_chosen)


def _known_axes(moments: Array) -> str:
    return _axes(np.isfinite(moments))
