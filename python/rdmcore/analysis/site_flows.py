"""The input of the Kohn-Sham inversion: a run's density, the flows between sites, their rates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.linalg import real_matmul
from rdmcore.base.thresholds import NO_COUPLING
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.dynamics.instant_field import taylor_series
from rdmcore.fields.drive import Drive
from rdmcore.fields.potential import refuse_absorber
from rdmcore.runs.results import Trajectory
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

_CHUNK_ENTRIES = 2**18  # States are expanded over the determinants in chunks of this size.
_LARGEST_TRIPLET_SHARE = 1e-6  # Of a state's squared norm. Above it, the state is no singlet.
_NO_WEIGHT = 1e-14  # An eigenvalue of a density matrix below this is its eigensolver's rounding.


class Sites(NamedTuple):
    """H = Σ_electrons (kinetic + external) + interaction, where the last two are local."""

    kinetic: RealArray  # (sites, sites)
    external: RealArray  # (sites,)
    interaction: RealArray  # (sites, sites), between two electrons
    points: RealArray
    spacing: float | None  # None on a lattice.

    @staticmethod
    def of(hamiltonian: Hamiltonian) -> "Sites":
        """Return the parts of a lattice or a grid."""
        return Sites(*(getattr(hamiltonian, name) for name in Sites._fields))


class Flows(NamedTuple):
    """The interacting state at one time, where dn_j/dt = Σ_k bonds[j, k] + defect[j].

    `bonds[j, k]` is the flow of electrons from site k to site j. The defect, by which continuity
    fails, is zero unless the run left states out. Each `_rate` is a time derivative.
    """

    density: RealArray
    rdm: ComplexArray
    bonds: RealArray
    bonds_rate: RealArray
    defect: RealArray
    defect_rate: RealArray


def sites_of(result: Trajectory) -> Sites:
    """Return the model of a run, or say why it has no Kohn-Sham potential here."""
    result.require_wave_function("kohn_sham")
    refuse_absorber(result.drive)
    hamiltonian = result.system.hamiltonian
    if hamiltonian is None:
        raise ValueError(
            "kohn_sham needs the Hamiltonian's sites and integrals, which this system lacks; pass "
            "a run of models.grid_1d or models.hubbard, or of a system solved or reduced from one"
        )
    if hamiltonian.kinetic is None:
        raise ValueError(
            "kohn_sham needs a grid or a lattice, from models.grid_1d or models.hubbard: in a "
            "Gaussian basis set, or any other orbitals, the density does not determine a local "
            "potential"
        )
    if hamiltonian.n_electrons != 2:
        raise ValueError(
            f"kohn_sham needs two electrons, whose singlet has one Kohn-Sham orbital that the "
            f"density determines, got {hamiltonian.n_electrons} electrons"
        )
    if hamiltonian.n_determinants != len(hamiltonian.kinetic) ** 2:
        raise ValueError("kohn_sham needs a singlet, got two electrons of the same spin")
    if result.state is None:
        raise ValueError(
            "kohn_sham needs the state at each time: pass keep_state=True to tdci or propagate"
        )
    if not result.system.has_ci_vectors:
        raise ValueError("kohn_sham needs the system's ci_vectors; solve its Hamiltonian again")
    return Sites.of(hamiltonian)


def strengths_at(drive: Drive, steps: Array) -> tuple[RealArray, RealArray]:
    """Return each term's strength and its rate at the start of `steps`, as the run felt them.

    They are those of the cubic through the four nearest samples. At a jump that gives the mean of
    both sides, which is what a spline through the potential needs.
    """
    series = taylor_series(drive, steps)
    return series[:, 0], series[:, 1] / drive.dt


def local_terms(result: Trajectory) -> RealArray:
    """Return the potential on the sites `(terms, sites)` of each term of the drive."""
    assert result.system.hamiltonian is not None
    terms = -np.diagonal(result.system.hamiltonian.dipole_integrals(), axis1=1, axis2=2).real
    operators = result.drive.operators
    if operators is None:
        return terms
    diagonals = np.diagonal(operators, axis1=1, axis2=2).real
    nonlocal_part = np.abs(operators - diagonals[:, :, None] * np.eye(operators.shape[1])).max()
    if operators.shape[1] != terms.shape[1] or nonlocal_part > NO_COUPLING * abs(operators).max():
        raise ValueError(
            "kohn_sham needs a local field: each Potential's operator must be diagonal on the "
            f"{terms.shape[1]} sites"
        )
    return np.vstack([terms, diagonals])


def _as_mixtures(states: Array) -> tuple[RealArray, ComplexArray]:
    """Return weights `(times, r)` and vectors `(times, r, n)` of vectors or density matrices."""
    if states.ndim == 2:
        return np.ones((len(states), 1)), states[:, None]
    weights, vectors = np.linalg.eigh(states)
    used = (np.abs(weights) > _NO_WEIGHT).any(axis=0)
    return weights[:, used], vectors.swapaxes(1, 2)[:, used]


def _with_derivatives(
    system: System, vectors: ComplexArray, couplings: Array, strengths: RealArray, rates: RealArray
) -> ComplexArray:
    """Return ψ, dψ/dt and d²ψ/dt² as `(times, 3, r, D)`, for vectors `(times, r, n)`.

    They follow from Schrödinger's equation among the system's own states, as the run did.
    """
    energies = system.energies - system.energies.min()

    def driven(weights: RealArray, amplitudes: ComplexArray) -> ComplexArray:
        each_direction = amplitudes[:, None] @ couplings.swapaxes(1, 2)
        return np.asarray(np.einsum("tq,tqrn->trn", weights, each_direction))

    first = -1j * (energies * vectors - driven(strengths, vectors))
    second = -1j * (energies * first - driven(strengths, first) - driven(rates, vectors))
    amplitudes = np.stack([vectors, first, second], axis=1)
    expanded = system.over_determinants(amplitudes.reshape(-1, len(energies)).T)
    return expanded.T.reshape(*amplitudes.shape[:-1], -1)


def _flows(sites: Sites, weights: RealArray, waves: ComplexArray) -> Flows:
    """Return the flows of a mixture of r wave functions ψ(x, y) with these `weights`.

    `waves` is `(2, r, sites, sites)`, for ψ and dψ/dt. A third entry, d²ψ/dt², gives the defect.
    """
    size = len(sites.kinetic)
    odd_parts = [wave - wave.T for wave in waves[0]]
    triplet = np.abs(weights) @ [np.vdot(odd, odd).real / 4 for odd in odd_parts]
    if triplet > _LARGEST_TRIPLET_SHARE:
        raise ValueError(
            f"kohn_sham needs a singlet, got a state of which {100 * triplet:.3g}% is a triplet; "
            'start from a singlet, as those of solve(spin="singlet") are'
        )
    # The r wave functions stand side by side, so that one product sums over them and over y.
    rows = np.ascontiguousarray(waves.swapaxes(1, 2)).reshape(len(waves), size, -1)
    reals = rows.view(np.float64)  # The dot product of two such rows a and b is Re Σ a b*.
    weighted = 2 * np.repeat(weights, size) * rows[0]
    rdm = rows[0] @ weighted.conj().T
    bonds = 2 * sites.kinetic * rdm.imag.T
    # dQ/dt is M + M†, with M = 2 (dψ/dt) ψ†. Only Im M is needed.
    half_rate = reals[1] @ (1j * weighted).view(np.float64).T
    bonds_rate = 2 * sites.kinetic * (half_rate.T - half_rate)
    defect = defect_rate = np.zeros(size)
    if len(waves) == 3:
        factors = np.repeat(4 * weights, 2 * size)
        defect = (reals[0] * reals[1]) @ factors - bonds.sum(axis=1)
        defect_rate = (reals[0] * reals[2] + reals[1] ** 2) @ factors - bonds_rate.sum(axis=1)
    return Flows(np.diagonal(rdm).real.clip(0), rdm, bonds, bonds_rate, defect, defect_rate)


def flows_of(result: Trajectory, sites: Sites, external: RealArray, first: int) -> Iterator[Flows]:
    """Yield the flows at each time from row `first` on. `external` is `(times, sites)`."""
    system = result.system.as_system
    size = len(sites.kinetic)
    states = checks.to_host(result.state)
    if system is None:  # The run was over all the determinants, so there is no defect.
        for state, potential in zip(states[first:], external[first:], strict=True):
            wave = state.reshape(size, size)
            one_electron = real_matmul(sites.kinetic, wave) + potential[:, None] * wave
            rate = -1j * (one_electron + one_electron.T + sites.interaction * wave)
            yield _flows(sites, np.ones(1), np.array([[wave], [rate]]))
        return
    drive = result.drive
    couplings = system.couplings(drive.directions, drive.operators)
    chunk = max(_CHUNK_ENTRIES // (3 * size**2), 8) if states.ndim == 2 else 1
    for start in range(first, len(states), chunk):
        weights, vectors = _as_mixtures(states[start : start + chunk])
        steps = (start + np.arange(len(weights))) * result.every
        strengths, rates = (terms @ drive.directions.T for terms in strengths_at(drive, steps))
        expanded = _with_derivatives(system, vectors, couplings, strengths, rates)
        for mixture, waves in zip(weights, expanded, strict=True):
            yield _flows(sites, mixture, waves.reshape(3, -1, size, size))
