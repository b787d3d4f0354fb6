"""What a run of two electrons on sites gives an inversion: its density, flows and their rates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.linalg import real_matmul
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import NODES
from rdmcore.runs.results import Trajectory
from rdmcore.systems.system import System

_CHUNK_ENTRIES = 2**18
_LARGEST_TRIPLET_SHARE = 1e-6


class Sites(NamedTuple):
    """H = Σ_electrons (kinetic + external) + interaction, where the last two are local."""

    kinetic: RealArray  # (sites, sites)
    external: RealArray  # (sites,)
    interaction: RealArray  # (sites, sites), between two electrons
    points: RealArray
    spacing: float | None  # None on a lattice.


class Flows(NamedTuple):
    """The interacting state at one time, where dn_j/dt = Σ_k bonds[j, k] + defect[j].

    The defect is zero unless the run left states out. Each `_rate` is a time derivative.
    """

    rdm: ComplexArray
    bonds: RealArray
    bonds_rate: RealArray
    defect: RealArray
    defect_rate: RealArray


def sites_of(result: Trajectory) -> Sites:
    """Return the model of a run, or say why it has no Kohn-Sham potential here."""
    system, hamiltonian = result.system, result.system.hamiltonian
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
    if system.n_electrons != 2:
        raise ValueError(
            f"kohn_sham needs two electrons, whose singlet has one Kohn-Sham orbital that the "
            f"density determines, got {system.n_electrons} electrons"
        )
    if hamiltonian.n_determinants != len(hamiltonian.kinetic) ** 2:
        raise ValueError("kohn_sham needs a singlet, got two electrons of the same spin")
    if result.state is None:
        raise ValueError(
            "kohn_sham needs the state at each time: pass keep_state=True to tdci or propagate"
        )
    return Sites(*(getattr(hamiltonian, name) for name in Sites._fields))


def strengths_at(drive: Drive, steps: Array) -> tuple[RealArray, RealArray]:
    """Return each term's strength and its rate at the start of `steps`, as the run felt them.

    They are those of the cubic through the four nearest samples. A sample that holds for a whole
    step stands for its middle, so left sampling lags the field by half a step.
    """
    places = np.array(NODES[drive.sampling] if drive.samples.shape[1] > 1 else (0.5,))
    total = len(places) * max(drive.steps, 1)
    count = min(4, total)
    first = np.clip(len(places) * steps - 2, 0, total - count)
    step, node = np.divmod(first[:, None] + np.arange(count), len(places))
    offsets = step + places[node] - steps[:, None]
    powers = offsets[:, :, None] ** np.arange(count)
    series = np.linalg.solve(powers, drive.samples[drive.rows(step), node])
    return series[:, 0], series[:, min(1, count - 1)] * (count > 1) / drive.dt


def local_terms(result: Trajectory) -> RealArray:
    """Return the potential on the sites `(terms, sites)` of each term of the drive."""
    hamiltonian, operators = result.system.hamiltonian, result.drive.operators
    assert hamiltonian is not None
    terms = -np.diagonal(hamiltonian.dipole_integrals(), axis1=1, axis2=2).real
    if operators is None:
        return terms
    diagonals = np.diagonal(operators, axis1=1, axis2=2).real
    if diagonals.shape[1] != terms.shape[1] or not np.allclose(
        operators,
        diagonals[:, :, None] * np.eye(terms.shape[1]),
        0,
        1e-12 * np.abs(operators).max(),
    ):
        raise ValueError(
            "kohn_sham needs a local field: each Potential's operator must be diagonal on the "
            f"{terms.shape[1]} sites"
        )
    return np.vstack([terms, diagonals])


def _weighted_vectors(states: Array) -> tuple[RealArray, ComplexArray]:
    """Return weights `(times, r)` and vectors `(times, r, n)` of vectors or density matrices."""
    if states.ndim == 2:
        return np.ones((len(states), 1)), states[:, None]
    weights, vectors = np.linalg.eigh(states)
    used = (np.abs(weights) > 1e-14).any(axis=0)
    return weights[:, used], vectors.swapaxes(1, 2)[:, used]


def _with_derivatives(
    system: System, vectors: ComplexArray, couplings: Array, strengths: RealArray, rates: RealArray
) -> ComplexArray:
    """Return ψ, dψ/dt and d²ψ/dt² over the determinants, as the system's own states move."""
    assert system.ci_vectors is not None
    energies = system.energies - system.energies.min()

    def coupled(weights: RealArray, amplitudes: ComplexArray) -> ComplexArray:
        return np.asarray(np.einsum("tq,tqrn->trn", weights, amplitudes[:, None] @ transposed))

    transposed = couplings.swapaxes(1, 2)
    first = -1j * (energies * vectors - coupled(strengths, vectors))
    second = -1j * (energies * first - coupled(strengths, first) - coupled(rates, vectors))
    amplitudes = np.stack([vectors, first, second], axis=1)
    flat, basis = amplitudes.reshape(-1, len(energies)), system.ci_vectors.T
    if np.iscomplexobj(basis):
        expanded = flat @ basis
    else:
        expanded = np.empty((len(flat), basis.shape[1]), dtype=np.complex128)
        expanded.real, expanded.imag = np.split(np.vstack([flat.real, flat.imag]) @ basis, 2)
    return np.asarray(expanded.reshape(*amplitudes.shape[:-1], -1))


def _flows(sites: Sites, weights: RealArray, pairs: ComplexArray) -> Flows:
    """Take ψ(x, y) and its first derivative, and its second if the run may leave states out."""
    size = len(sites.kinetic)
    odd = [pair - pair.T for pair in pairs[0]]
    triplet = np.abs(weights) @ [np.vdot(part, part).real / 4 for part in odd]
    if triplet > _LARGEST_TRIPLET_SHARE:
        raise ValueError(
            f"kohn_sham needs a singlet, got a state of which {100 * triplet:.3g}% is a triplet; "
            'start from a singlet, as those of solve(spin="singlet") are'
        )
    wide = np.ascontiguousarray(pairs.swapaxes(1, 2)).reshape(len(pairs), size, -1)
    weighted = 2 * np.repeat(weights, size) * wide[0]
    rdm = wide[0] @ weighted.conj().T
    # dQ/dt is M + M†, with M = 2 (dψ/dt) ψ†. Only the imaginary part is needed.
    half_rate = wide[1].view(np.float64) @ (1j * weighted).view(np.float64).T
    bonds, bonds_rate = (
        2 * sites.kinetic * rdm.imag.T,
        2 * sites.kinetic * (half_rate.T - half_rate),
    )
    defect = defect_rate = np.zeros(size)
    if len(pairs) == 3:
        real = wide.view(np.float64)
        columns = np.repeat(4 * weights, 2 * size)
        defect = (real[0] * real[1]) @ columns - bonds.sum(axis=1)
        defect_rate = (real[0] * real[2] + real[1] ** 2) @ columns - bonds_rate.sum(axis=1)
    return Flows(rdm, bonds, bonds_rate, defect, defect_rate)


def flows_of(result: Trajectory, sites: Sites, external: RealArray, first: int) -> Iterator[Flows]:
    """Yield the flows at each time from row `first` on. `external` is `(times, sites)`."""
    system, drive, size = result.system.as_system, result.drive, len(sites.kinetic)
    states = checks.to_host(result.state)
    if system is None:  # The run was over all the determinants.
        for state, potential in zip(states[first:], external[first:], strict=True):
            pair = state.reshape(size, size)
            one = real_matmul(sites.kinetic, pair) + potential[:, None] * pair
            rate = -1j * (one + one.T + sites.interaction * pair)
            yield _flows(sites, np.ones(1), np.array([[pair], [rate]]))
        return
    if system.ci_vectors is None:
        raise ValueError("kohn_sham needs the system's ci_vectors; solve its Hamiltonian again")
    couplings = system.couplings(drive.directions, drive.operators)
    chunk = max(_CHUNK_ENTRIES // (3 * size**2), 8) if states.ndim == 2 else 1
    for start in range(first, len(states), chunk):
        weights, vectors = _weighted_vectors(states[start : start + chunk])
        steps = (start + np.arange(len(weights))) * result.every
        strengths, rates = (terms @ drive.directions.T for terms in strengths_at(drive, steps))
        expanded = _with_derivatives(system, vectors, couplings, strengths, rates)
        for row, pairs in zip(weights, expanded, strict=True):
            yield _flows(sites, row, pairs.reshape(3, -1, size, size))
