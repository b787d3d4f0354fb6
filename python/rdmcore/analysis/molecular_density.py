"""Where a molecule's electrons are: on which atoms, and in space."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from rdmcore.analysis.derived import repeat, warnings_of
from rdmcore.analysis.observables import ao_density, expectation
from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.gaussian_basis import GaussianBasis
from rdmcore.runs.results import Trajectory, require_result
from rdmcore.storage.replacing import replacing
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.problem import Problem
from rdmcore.systems.system import System

if TYPE_CHECKING:
    from pyscf.gto import Mole

Reference: TypeAlias = Trajectory | System | Hamiltonian | int | str

_SAME_TIME = 1e-9  # The relative rounding of a number of steps times dt.
_AT_REST = 1e-6  # An eigenstate's Q moves by less, even one from the iterative eigensolver.
_SAME_PLACE = 1e-4  # In bohr. Two geometries that were typed with five digits agree to this.
_BYTES_PER_POINT = 64  # Its coordinates, twice, and the densities.
_POINTS_AT_ONCE = 8000  # The atomic orbitals are evaluated at so many.


def basis_of(system: Problem, needed_by: str) -> GaussianBasis:
    """Return a molecule's nuclei and atomic orbitals, or say why they are unknown."""
    orbitals = system.orbitals
    if orbitals.basis is not None:
        return orbitals.basis
    if orbitals.nuclear_dipole is not None:
        raise ValueError(
            f"{needed_by} needs the geometry and the basis, and this molecule was saved without "
            "them, by an earlier release; build it again from PySCF or XYZ, and repeat the run"
        )
    others = "; density(result) gives the electrons on each site" if system.has_sites else ""
    raise ValueError(
        f"{needed_by} needs a molecule from PySCF or XYZ, and this system has no atoms{others}"
    )


def _molecule(system: Problem, needed_by: str) -> "Mole":
    basis = basis_of(system, needed_by)
    assert system.orbitals.coefficients is not None
    return basis.molecule(len(system.orbitals.coefficients))


def atomic_charges(result: Trajectory) -> RealArray:
    """Return each atom's Löwdin charge, `(times, atoms)`. They add up to the molecule's charge.

    It is the charge of the nucleus, less the electrons in the atom's own atomic orbitals, once all
    are made orthogonal by S^(−1/2). A frozen core and a core potential's electrons are included.

    Examples:
        >>> import rdmcore
        >>> from pyscf import gto
        >>> mol = gto.M(atom="He 0 0 0; H 0 0 0.77", basis="sto-3g", charge=1, verbose=0)
        >>> run = rdmcore.tdci(rdmcore.System.from_pyscf(mol), None, dt=0.1, steps=10)
        >>> helium, hydrogen = rdmcore.atomic_charges(run)[0]
        >>> print(f"{helium:.3f} {hydrogen:.3f}")
        0.413 0.587
    """
    system = require_result(result).system
    mol = _molecule(system, "atomic_charges")
    orbitals = system.orbitals
    assert orbitals.overlap is not None
    weights, vectors = np.linalg.eigh(orbitals.overlap)
    root = vectors * np.sqrt(weights.clip(min=0)) @ vectors.T
    active = root @ orbitals.coefficients
    core = root @ orbitals.core_coefficients
    atom_of_function = np.repeat(mol._bas[:, 0], np.diff(mol.ao_loc))
    own_functions = [atom_of_function == atom for atom in range(mol.natm)]
    projectors = [active[own].T @ active[own] for own in own_functions]
    frozen = [2 * np.sum(core[own] ** 2) for own in own_functions]
    electrons = expectation(result, projectors).real + frozen
    return np.asarray(basis_of(system, "atomic_charges").charges - electrons)


def _in_atomic_orbitals(system: Problem, rdm: Array) -> Array:
    active = system.orbitals.coefficients
    core = system.orbitals.core_coefficients
    assert active is not None
    assert core is not None
    return np.asarray(active @ rdm.real @ active.T + 2 * core @ core.T)


def _row_at(reference: Trajectory, time: float) -> int:
    """Return the reference's row at that time. Any row serves if it is at rest."""
    row = int(np.abs(reference.times - time).argmin())
    if abs(reference.times[row] - time) <= _SAME_TIME * time:
        return row
    first = reference.rdm_at(0)
    if all(np.abs(rdm - first).max() < _AT_REST for rdm in reference.pieces()):
        return 0
    raise ValueError(
        f"the reference moves, and has no row at t = {time:g}; run it with the same dt, steps "
        "and every, or give its system for the ground state"
    )


def _ground_rdm(problem: System | Hamiltonian) -> Array:
    if problem.as_system is None:
        return problem.space.rdm(problem.start(0)[0])
    if problem.reduction is not None and problem.hamiltonian is not None:
        return _ground_rdm(problem.hamiltonian)  # A reduced system need not hold it.
    return np.asarray(problem.b_tensor[problem.ground_index, problem.ground_index])


def _reference_density(
    result: Trajectory, index: int, reference: Reference
) -> tuple["Mole", Array]:
    """Return the molecule of a reference, and its density matrix in that one's atomic orbitals."""
    if isinstance(reference, str):
        checks.choice("reference", reference, ("neutral",))
        system = result.system
        if system.orbitals.neutral_rdm is None:
            raise ValueError(
                'reference="neutral" needs a cation from ionize; give a result or a system instead'
            )
        rdm = system.orbitals.neutral_rdm
    elif isinstance(reference, System | Hamiltonian):
        system = reference
        _require_same_nuclei(result.system, system)
        rdm = _ground_rdm(system)
    elif reference is result:
        raise ValueError(
            "a result less itself is zero; give reference=0 for the change since t = 0"
        )
    elif isinstance(reference, Trajectory):
        system = reference.system
        _require_same_nuclei(result.system, system)
        repeat(warnings_of(reference))
        rdm = reference.rdm_at(_row_at(reference, result.times[index]))
    elif isinstance(reference, int | np.integer):
        system = result.system
        rdm = result.rdm_at(result.checked_index(reference))
    else:
        raise TypeError(
            'reference must be a result, a System, a Hamiltonian, an index or "neutral", got '
            f"{type(reference).__name__}"
        )
    return _molecule(system, "a reference"), _in_atomic_orbitals(system, rdm)


def _require_same_nuclei(system: Problem, other: Problem) -> None:
    ours = basis_of(system, "write_cube")
    theirs = basis_of(other, "a reference")
    same_charges = np.array_equal(ours.charges, theirs.charges)
    if not same_charges or np.abs(ours.positions - theirs.positions).max() > _SAME_PLACE:
        raise ValueError(
            "the reference must have the result's atoms, in the same order and places and with "
            "the same core potentials; build both from one geometry"
        )


def _on_points(mol: "Mole", matrix: Array, points: RealArray) -> RealArray:
    """Return the density of a matrix over the atomic orbitals, at each point."""
    density = np.empty(len(points))
    for first in range(0, len(points), _POINTS_AT_ONCE):
        rows = slice(first, first + _POINTS_AT_ONCE)
        values = mol.eval_gto("GTOval", points[rows])
        density[rows] = (values @ matrix * values).sum(axis=1)
    return density


def write_cube(
    result: Trajectory,
    path: str | Path,
    index: int = -1,
    reference: Reference | None = None,
    *,
    spacing: float = 0.2,
    margin: float = 4.0,
) -> None:
    """Write the density at `times[index]`, in electrons per bohr³, as a Gaussian cube file.

    It includes a frozen core, but not the electrons that a core potential replaces. The warnings
    of the run are repeated.

    Args:
        reference: Subtract this density, so that a hole is negative. It is another result, at
            the same time unless it is at rest; the ground state of a `System` or `Hamiltonian`;
            an index into this result's times; or `"neutral"`, the state that `ionize` began with.
        spacing: The distance between two points of the grid, in bohr. A sum over the grid
            counts the electrons of a 1s core only if it is far smaller than the default.
        margin: How far the grid reaches beyond the nuclei, in bohr.

    Examples:
        >>> import rdmcore
        >>> from pyscf import gto
        >>> from pyscf.tools import cubegen
        >>> mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0)
        >>> cation, hole = rdmcore.ionize(rdmcore.Hamiltonian.from_pyscf(mol), 0)
        >>> run = rdmcore.tdci(cation, None, dt=0.1, steps=10, initial=hole)
        >>> rdmcore.write_cube(run, "hole.cube", reference="neutral")
        >>> print(f"{cubegen.Cube(mol).read('hole.cube').sum() * 0.2**3:.2f}")
        -1.00
    """
    from pyscf.tools.cubegen import Cube

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be text or a Path, got {type(path).__name__}")
    basis = basis_of(require_result(result).system, "write_cube")
    spacing = checks.positive("spacing", spacing)
    positions = basis.positions
    width = np.ptp(positions, axis=0) + 2 * checks.positive("margin", margin)
    intervals = np.ceil(width / spacing)
    what = f"a cube with spacing={spacing:g} and margin={margin:g}"
    require_memory(_BYTES_PER_POINT * np.prod(intervals + 1), what, "use a larger spacing")
    shape = tuple(int(count) + 1 for count in intervals)
    extent = intervals * spacing
    centre = (positions.min(axis=0) + positions.max(axis=0)) / 2
    cube = Cube(basis.nuclei(), *shape, resolution=None, origin=centre - extent / 2, extent=extent)
    points = cube.get_coords()

    index = result.checked_index(index)
    density = _on_points(_molecule(result.system, "write_cube"), ao_density(result, index), points)
    title = "Electron density"
    if reference is not None:
        density -= _on_points(*_reference_density(result, index, reference), points)
        title += " less that of a reference"
    if not np.isfinite(density).all():
        raise ValueError(f"Q is not finite at t = {result.times[index]:g}; give an earlier index")
    repeat(warnings_of(result))
    with replacing(path) as temporary:
        comment = f"{title} at t = {result.times[index]:g} a.u. (e/Bohr^3)"
        cube.write(density.reshape(shape), temporary, comment)
