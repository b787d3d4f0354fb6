"""What `tdci`, `propagate` and `propagate_functional` return."""

import dataclasses
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import NotKeptError, collected_warnings
from rdmcore.base.linalg import CHUNK_ENTRIES
from rdmcore.base.resources import require_memory
from rdmcore.base.summary import Summarised, duration
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.dynamics.kept import DEFAULT_KEEP, KEEPABLE, OBSERVED
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.storage import hdf5, kinds
from rdmcore.systems.absorber_checks import warn_of_steep_absorber
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.problem import Problem
from rdmcore.systems.system import System, problem_from_tree, require_problem
from rdmcore.window.layout import checked_layout

WARNING_TYPE = "S4096"

# A result is stored with its CI vectors and Hamiltonian if they add no more than this to its B.
_SMALL_ORIGIN_BYTES = 2**22
# A given Q may miss its symmetry, and its trace for each electron, by this. A learned one does.
_GIVEN_ERROR = 0.05


def require_result_memory(rows: int, entries: int) -> None:
    """Refuse a scheme's result with `entries` complex numbers in each row, if it cannot be held."""
    require_memory(
        16.0 * rows * entries,
        f"a result of {rows:,} steps",
        "reduce steps, keep fewer with every=, or write them to a file with propagate_to",
    )


def rdm_of_orbitals(orbitals: Array, occupations: RealArray) -> ComplexArray:
    """Return Q `(..., K, K)` of natural orbitals `(..., K, r)`."""
    weighted = (orbitals * np.sqrt(occupations)).astype(np.complex128)
    return np.asarray(weighted @ weighted.conj().swapaxes(-1, -2))


def checked_rows(name: str, indices: ArrayLike | slice | None, count: int) -> IntArray:
    """Return the rows, out of `count` times, that a user's indices mean. None means all."""
    try:
        if indices is None or isinstance(indices, slice):
            indices = np.arange(count)[indices or slice(None)]
        given = np.atleast_1d(indices)
    except (TypeError, ValueError):  # A slice of floats, or a ragged list.
        given = np.empty(0)
    if given.ndim != 1 or len(given) == 0 or given.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a slice, or one or more integers, got {indices!r:.70}")
    outside = given[(given < -count) | (given >= count)]
    if len(outside):
        raise ValueError(f"{name} must point at one of {count} times, got {outside[0]}")
    return given.astype(np.int64) % count


def stored_bytes(tree: object) -> int:
    """Return the size of the arrays in a tree."""
    if isinstance(tree, dict):
        return sum(map(stored_bytes, tree.values()))
    return int(getattr(tree, "nbytes", 0))


def _system_tree(system: System | Hamiltonian, has_state: bool) -> hdf5.Tree:
    """Store the CI vectors if a kept state needs them, or if they add little to the file."""
    tree = system.to_tree()
    if system.as_system is None or has_state:
        return tree
    origin = stored_bytes(tree["hamiltonian"]) + stored_bytes(tree["ci_vectors"])
    is_small = origin <= system.as_system.b_tensor.nbytes + _SMALL_ORIGIN_BYTES
    return system.as_system.to_tree(with_origin=is_small)


def result_tree(fields: dict[str, Any], *, keeps_state: bool = False) -> hdf5.Tree:
    """Return the fields of a result as they are stored.

    `keeps_state` tells that states will be streamed to the file later.
    """
    tree = {name: checks.to_host(value) for name, value in fields.items() if name != "drive"}
    tree |= tree.pop("kept", {})
    tree["system"] = _system_tree(fields["system"], keeps_state or fields.get("state") is not None)
    tree["inputs"] = fields["inputs"] | {"field": fields["drive"].to_tree()}
    tree["warnings"] = np.array(fields["warnings"]) if fields.get("warnings") else None
    # These two change while a run streams, so they are datasets of a fixed size.
    tree["seconds"] = np.array(fields["seconds"], dtype=np.float64)
    if "warning" in fields:
        tree["warning"] = np.array(fields["warning"].encode(), dtype=WARNING_TYPE)
    return tree


def result_fields(tree: hdf5.Tree, kind: type["Trajectory"]) -> dict[str, Any]:
    """Return those fields of a result that a stored tree has."""
    fields = {each.name: tree[each.name] for each in dataclasses.fields(kind) if each.name in tree}
    fields.setdefault("state", None)
    fields["kept"] = {name: tree[name] for name in OBSERVED if name in tree}
    fields["inputs"] = dict(tree["inputs"])
    fields["drive"] = Drive(**fields["inputs"].pop("field"))
    fields["system"] = problem_from_tree(tree["system"])
    fields["seconds"] = float(tree["seconds"])
    fields["warnings"] = tuple(str(text) for text in tree.get("warnings", ()))
    if "warning" in tree:
        fields["warning"] = str(tree["warning"])
    return fields


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory(Summarised):
    """Q(t) from the full dynamics.

    Attributes:
        times: `(steps // every + 1,)`, in a.u.
        rdm: `(len(times), K, K)`, Q[b,c] = ⟨c† b⟩.
        state: With `keep_state`, CI vectors `(len(times), n)` or matrices `(len(times), n, n)`.
        system, drive: The molecule, and the field as the steps saw it. If it is a `Hamiltonian`,
            `state` is over its determinants.
        every: The steps from one entry to the next.
        inputs: The other arguments that the result depends on.
        seconds: The time that the computation took.
        warnings: The text of each `AccuracyWarning` that the run raised.
        kept: The other arrays that the run kept, by name. `dipole`, `density`, `populations` and
            `survival` read them. An absorbed run has the dipole's `"acceleration"` here.
    """

    _KIND: ClassVar[str] = "trajectory"

    times: RealArray
    rdm: ComplexArray
    state: Array | None
    system: System | Hamiltonian
    drive: Drive
    every: int
    inputs: dict[str, Any]
    seconds: float
    warnings: tuple[str, ...] = ()
    kept: dict[str, RealArray] = dataclasses.field(default_factory=dict)

    @staticmethod
    def from_rdm(
        system: System | Hamiltonian,
        rdm: ArrayLike,
        *,
        dt: float,
        field: FieldLike = None,
        sampling: str = "magnus4",
    ) -> "Trajectory":
        """Return your own Q(t) as a result, for `dipole`, `density`, `mae`, spectra and plots.

        Args:
            system: Whose orbitals Q is written in.
            rdm: `(times, K, K)`, summed over spin, at the times 0, dt, 2 dt and so on. Rows of
                NaN may stand for times that a model did not reach.
            field: As in `tdci`, for the plots, the spectra and `functionals.fit`.
            sampling: How your program read the field, as in `tdci`. The default stands for
                continuous time. A result's `drive` keeps its own.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=2.0)
            >>> rdm = [[[1.0, 0.9], [0.9, 1.0]], [[1.2, 0.8], [0.8, 0.8]]]
            >>> print(rdmcore.dipole(rdmcore.Trajectory.from_rdm(dimer, rdm, dt=0.1))[:, 2])
            [0.  0.2]
        """
        matrices = _given_rdm(require_problem(system), rdm)
        if isinstance(field, Drive):
            sampling = field.sampling
        with collected_warnings() as warnings:
            drive = sample(field, dt, len(matrices) - 1, sampling)
        system.require_terms(drive.directions, drive.operators)
        return Trajectory(
            times=np.arange(len(matrices)) * drive.dt,
            rdm=matrices,
            state=None,
            system=system,
            drive=drive,
            every=1,
            inputs={"rdm_given": True},
            seconds=0.0,
            warnings=tuple(warnings),
        )

    @property
    def has_wave_function(self) -> bool:
        """Whether a many-electron state lies behind Q, even if it was not kept."""
        return not self.inputs.get("rdm_given")

    def require_wave_function(self, needed_by: str) -> None:
        """Refuse a result that is Q alone."""
        if not self.has_wave_function:
            raise ValueError(
                f"{needed_by} needs a run of tdci or propagate, which has a many-electron state. "
                "A functional's run, or a result made from arrays, has only Q"
            )

    @property
    def has_rdm(self) -> bool:
        """False if `keep` left Q out."""
        return True

    def require_rdm(self) -> None:
        """Refuse a result that did not keep Q."""
        if not self.has_rdm:
            raise NotKeptError("rdm")

    @property
    def keep(self) -> tuple[str, ...]:
        """The `keep` with which `tdci` gives these arrays."""
        others = tuple(name for name in KEEPABLE if name in self.kept)
        return ("rdm", *others) if self.has_rdm else others

    def warn_of_edge(self) -> None:
        """Warn if the density reaches an end of a grid."""
        if "edge" in self.kept:
            self.system.warn_of_reflection(self.kept["edge"], self.times, self.drive.absorber)
        else:
            self.system.warn_of_edge_in_pieces(self.pieces(), self.times, self.drive.absorber)

    def rdm_at(self, rows: int | slice | IntArray) -> ComplexArray:
        """Return `rdm[rows]` on the host, without forming the other rows."""
        return np.asarray(checks.to_host(self.rdm[rows]))

    def pieces(self) -> Iterator[ComplexArray]:
        """Yield `rdm` in consecutive pieces of a moderate size."""
        length = CHUNK_ENTRIES // self.system.n_orbitals**2 + 1
        for first in range(0, len(self.times), length):
            yield self.rdm_at(slice(first, first + length))

    @property
    def dt(self) -> float:
        """The time step, in a.u."""
        return self.drive.dt

    @property
    def steps(self) -> int:
        """The number of steps from time 0."""
        return self.drive.steps

    @property
    def field(self) -> RealArray:
        """`(len(times), 3)`, the field during the step that starts at each time, without kicks."""
        return self._terms()[:, :3]

    @property
    def strengths(self) -> RealArray:
        """`(len(times), potentials)`, the same for the strength of each `Potential`."""
        return self._terms()[:, 3:]

    def _terms(self) -> RealArray:
        rows = self.drive.rows(np.arange(len(self.times)) * self.every)
        terms: RealArray = self.drive.samples[rows].mean(axis=1)
        return terms

    @property
    def complete(self) -> bool:
        """False for the checkpoint of a run that has not finished."""
        return round(float(self.times[-1]) / self.dt) + self.every > self.steps

    def checked_index(self, index: int) -> int:
        """Return `index` if it points at one of the times."""
        if not -len(self.times) <= checks.integer("index", index) < len(self.times):
            raise ValueError(f"index must point at one of {len(self.times)} times, got {index}")
        return int(index)

    def ci_vector(self, index: int = -1) -> Array:
        """Return the pure state at `times[index]` over the determinants, as `(D,)`.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
            >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
            >>> run = rdmcore.tdci(system, pulse, dt=0.1, steps=200, keep_state=True)
            >>> print(" ".join(f"{weight:.3f}" for weight in abs(run.ci_vector()) ** 2))
            0.142 0.359 0.359 0.141
        """
        self.require_wave_function("ci_vector")
        if self.state is None or self.state.ndim != 2:
            raise ValueError(
                "ci_vector needs a run with keep_state=True that keeps a vector, not a matrix"
            )
        amplitudes: Array = checks.to_host(self.state[self.checked_index(index)])
        return self.system.over_determinants(amplitudes)

    def _reduction_rows(self) -> dict[str, str]:
        reduction = self.system.reduction
        if reduction is None:
            return {}
        objection = reduction.objection(self.drive, self.inputs.get("initial"))
        return {"reduction": f"error unknown: {objection}" if objection else str(reduction)}

    def _warning_texts(self) -> tuple[str, ...]:
        return self.warnings

    def _warning_rows(self) -> dict[str, str]:
        texts = self._warning_texts()
        if len(texts) == 1:
            return {"warning": texts[0]}
        return {f"warning {number}": text for number, text in enumerate(texts, start=1)}

    def save(self, path: str | Path) -> None:
        """Write the result, its inputs and its system to an HDF5 file, which `load` reads.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
            >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
            >>> rdmcore.tdci(system, pulse, dt=0.1, steps=200).save("run.h5")
            >>> rdmcore.load("run.h5").steps
            200
        """
        hdf5.save(path, self._KIND, result_tree(vars(self)))

    def _size_rows(self) -> dict[str, str]:
        kept = "" if self.every == 1 else f", of which one in {self.every} is kept"
        end = duration(self.steps * self.dt)
        if not self.complete:
            kept += f"; unfinished, at t = {self.times[-1]:.4g}"
        return {
            "system": self.system.size_text(),
            "steps": f"{self.steps:,} of {self.dt:g} a.u., to {end}{kept}",
        }

    def summary(self) -> dict[str, str]:
        rows = self._size_rows()
        if self.keep != DEFAULT_KEEP:
            rows["kept"] = ", ".join(self.keep)
        if self.drive.absorber is not None:
            rows["absorber"] = f"up to {self.drive.absorber.max():g} hartree"
        rows |= self._reduction_rows()
        return rows | {"time": f"{self.seconds:.3g} s"} | self._warning_rows()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeanTrajectory(Trajectory):
    """A run of `tdci` whose `keep` left Q out. Asking for its `rdm` is an error."""

    rdm: ComplexArray = dataclasses.field(init=False)

    def __getattr__(self, name: str) -> NoReturn:
        if name == "rdm":
            raise NotKeptError(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def has_rdm(self) -> bool:
        return False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Propagation(Trajectory):
    """Q(t) from the delay scheme: a `Trajectory` with the diagnostics of each step.

    The arrays are as long as `times`, and NaN (rank −1) before `start`, as is `state`.

    Attributes:
        start: The first computed step.
        delay, stride, lags, method, backend: As used.
        kept_states, unknowns: The size of the problem that each window solves.
        residual: The 2-norm of the fit's misfit over the window.
        rank: The number of singular values kept.
        condition: The largest over the smallest kept singular value. On the CPU it is exact where
            an SVD was taken, and elsewhere an estimate from below, usually within a factor of 2.
        error_estimate: An estimate of the MAE, made without the true trajectory.
        warning: The one of `warnings` that is about the scheme's own error, or `""`.
    """

    _KIND: ClassVar[str] = "propagation"

    system: System
    start: int
    delay: int
    stride: int
    lags: str
    method: str
    backend: str
    kept_states: int
    unknowns: int
    residual: RealArray
    rank: IntArray
    condition: RealArray
    error_estimate: RealArray
    warning: str

    @property
    def memory(self) -> float:
        """The time from the oldest Q of a window to the one that it predicts, in a.u."""
        return checked_layout(self.delay, self.stride, self.lags).span * self.dt

    def _warning_texts(self) -> tuple[str, ...]:
        if self.warning and self.warning not in self.warnings:  # As in an older file.
            return (*self.warnings, self.warning)
        return self.warnings

    def summary(self) -> dict[str, str]:
        reduction = self._reduction_rows()
        shorter = "; a reduced system needs less than the full one" if reduction else ""
        computed = self.error_estimate[self.rank >= 0]
        return {
            **self._size_rows(),
            "scheme": f"{self.method}, {self.kept_states} states kept, {self.unknowns} unknowns",
            "window": f"delay {self.delay}, stride {self.stride}, {self.lags} lags, "
            f"first computed step {self.start:,}",
            "memory": duration(self.memory) + shorter,
            "estimated MAE": f"{computed.max():.1e}" if len(computed) else "no step is kept",
            **reduction,
            "time": f"{self.seconds:.3g} s, back end {self.backend}",
            **self._warning_rows(),
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionalRun(Trajectory):
    """Q(t) under a functional: a `Trajectory` with no many-electron state.

    A Hartree-Fock or Kohn-Sham run keeps only its orbitals, and forms `rdm` when that is first
    read. `dipole`, `density`, `mae`, the spectra and `save` do not need it.

    Attributes:
        functional: Its name.
        values: The natural orbitals `(len(times), K, r)` or, if `occupations` is None, Q itself.
        occupations: `(r,)`, those of the orbitals, which never change.
        energies: `(len(times),)`, the energy without the field, or None if the functional has none.
        stopped_at: The time at which the run blew up, or None. `times` ends before it.

    Examples:
        >>> import rdmcore
        >>> chain = rdmcore.models.hubbard(4, u=2.0)
        >>> functional = rdmcore.functionals.HartreeFock()
        >>> run = rdmcore.propagate_functional(chain, 0.1, functional, dt=0.1, steps=10)
        >>> print(run.values.shape, run.occupations, run.rdm.shape, run.stopped_at)
        (11, 4, 2) [2. 2.] (11, 4, 4) None
    """

    rdm: ComplexArray = dataclasses.field(init=False)
    state: None = None
    functional: str
    values: ComplexArray
    occupations: RealArray | None = None
    energies: RealArray | None = None
    stopped_at: float | None = None

    def __getattr__(self, name: str) -> ComplexArray:
        if name != "rdm":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if self.occupations is not None:
            require_memory(
                16.0 * len(self.times) * self.system.n_orbitals**2,
                f"Q at {len(self.times):,} times",
                "use density, dipole or site_rdm, or keep fewer times with every=",
            )
        vars(self)[name] = self.rdm_at(slice(None))
        return self.rdm

    @property
    def has_wave_function(self) -> bool:
        return False

    @property
    def complete(self) -> bool:
        """False if the run blew up."""
        return self.stopped_at is None

    def rdm_at(self, rows: int | slice | IntArray) -> ComplexArray:
        values = np.asarray(self.values[rows])
        return values if self.occupations is None else rdm_of_orbitals(values, self.occupations)

    def diagonals(self) -> RealArray:
        """Return the diagonal of Q, `(len(times), K)`, without forming Q."""
        if self.occupations is None:
            return self.values.diagonal(axis1=1, axis2=2).real.copy()
        return np.asarray(np.abs(self.values) ** 2 @ self.occupations)

    def warn_of_edge(self) -> None:
        if self.system.orbitals.spacing is not None:
            absorber = self.drive.absorber
            density = self.diagonals()
            electrons = density @ self.system.edge_weights(absorber)
            self.system.warn_of_reflection(electrons, self.times, absorber)
            if absorber is not None:
                lost = self.system.n_electrons - density[-1].sum()
                warn_of_steep_absorber(absorber, self.system.orbitals.spacing, lost)

    def save(self, path: str | Path) -> None:
        fields = {name: value for name, value in vars(self).items() if name != "rdm"}
        hdf5.save(path, "functional_run", result_tree(fields))

    def summary(self) -> dict[str, str]:
        rows = {"functional": self.functional, **super().summary()}
        return rows | {"system": Problem.size_text(self.system)}  # It uses no determinants.


kinds.register_tree("functional_run", lambda x: FunctionalRun(**result_fields(x, FunctionalRun)))


def rdm_of(name: str, item: Trajectory | ArrayLike) -> Array:
    """Return Q `(times, K, K)` of a result or of an array. It may hold NaN."""
    if isinstance(item, Trajectory):
        item.require_rdm()
    if getattr(item, "rdm", ()) is None:
        raise ValueError(f"{name} has no Q, since its model was learned from the dipole alone")
    try:
        matrices = np.asarray(checks.to_host(getattr(item, "rdm", item)))
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if matrices.dtype.kind not in "ifc":
        raise TypeError(f"{name} must be a result or an array of numbers, got {reprlib.repr(item)}")
    if matrices.ndim != 3:
        raise ValueError(f"{name} must have shape (steps, K, K), got {matrices.shape}")
    return matrices


def _given_rdm(system: Problem, rdm: ArrayLike) -> ComplexArray:
    """Return a copy of a user's Q(t), if it is roughly one of this system."""
    matrices = rdm_of("rdm", rdm).astype(np.complex128)
    size = system.n_orbitals
    if matrices.shape[1:] != (size, size) or len(matrices) == 0:
        raise ValueError(f"rdm must have shape (times, {size}, {size}), got {matrices.shape}")
    # Only the first is tested, since a model's later ones may be as wrong as it likes.
    for first in matrices[np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))[:1]]:
        trace = checks.hermitian("the first Q of rdm", first, _GIVEN_ERROR).trace().real
        if abs(trace / system.n_electrons - 1) > _GIVEN_ERROR:
            raise ValueError(
                f"the first Q of rdm must have the trace {system.n_electrons}, as it is summed "
                f"over spin in orthonormal orbitals, got {trace:.6g}"
            )
    return matrices


def require_result(value: object) -> Trajectory:
    """Return `value` if it is a result of `tdci`, `propagate` or `propagate_functional`."""
    if not isinstance(value, Trajectory):
        raise TypeError(
            f"result must come from tdci or propagate, got {type(value).__name__}. A run of "
            "propagate_functional serves too, and Trajectory.from_rdm makes a result from arrays"
        )
    return value
