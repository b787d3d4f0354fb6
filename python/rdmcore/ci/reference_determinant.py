"""The reference determinant of CIS and CISD: finding it, and testing that it is Hartree-Fock's.

Psi4 and Molpro group an FCIDUMP's orbitals by irrep, so the first ones are not the occupied ones.
A determinant is given by its filling `(K,)` of 0, 1 or 2; its unpaired electrons are all alpha.
"""

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.degenerate_orbitals import degenerate_levels, splits_a_level
from rdmcore.ci.integrals import lowest_determinant
from rdmcore.ci.repulsion import DenseRepulsion, fock_matrices
from rdmcore.ci.spaces.space import Space

# The orbital gradient, in hartree, that a loosely converged SCF leaves.
_STATIONARY = 1e-3
_SAME_ENERGY = 1e-8  # In hartree. Closer determinants tie, so that rounding never picks one.


def _by_spin(filling: IntArray) -> Array:
    return np.stack([filling > 0, filling > 1])


def _fock(one_body: RealArray, two_body: RealArray, filling: IntArray) -> RealArray:
    """Return the alpha and beta Fock matrices."""
    return fock_matrices(one_body, DenseRepulsion(two_body), _by_spin(filling))


def _gradient(fock: Array, occupied: Array) -> float:
    """Return the largest orbital gradient, which Brillouin's condition says is zero."""
    change = occupied[:, :, None].astype(float) - occupied[:, None, :]
    return float(np.abs((fock * change).sum(axis=0)).max())


def _is_stationary(one_body: RealArray, two_body: RealArray, filling: IntArray) -> bool:
    return _gradient(_fock(one_body, two_body, filling), _by_spin(filling)) < _STATIONARY


def _energies(one_body: RealArray, two_body: RealArray, fillings: IntArray) -> RealArray:
    """Return the energy of each row of `fillings`."""
    coulomb = np.einsum("ppqq->pq", two_body)
    exchange = np.einsum("pqqp->pq", two_body)
    occupied = _by_spin(fillings).astype(float)
    pairs = (fillings @ coulomb * fillings).sum(-1) - (occupied @ exchange * occupied).sum((0, -1))
    return np.asarray(fillings @ np.diag(one_body) + pairs / 2)


def _descend(one_body: RealArray, two_body: RealArray, filling: IntArray) -> IntArray:
    """Swap the fillings of two orbitals, for as long as that lowers the energy."""
    while True:
        fuller, emptier = np.nonzero(filling[:, None] > filling)
        trials = np.tile(filling, (len(fuller) + 1, 1))  # The last row stays as it is.
        rows = np.arange(len(fuller))
        trials[rows, fuller], trials[rows, emptier] = filling[emptier], filling[fuller]
        energies = _energies(one_body, two_body, trials)
        if energies.min() > energies[-1] - _SAME_ENERGY:
            return filling
        filling = trials[energies.argmin()]


def reference_determinant(
    one_body: RealArray, two_body: RealArray, electrons: tuple[int, int], *, grouped: bool
) -> Array:
    """Return the occupations `(2, K)` of the Hartree-Fock determinant, or warn of the best guess.

    `grouped` says that the orbitals are sorted by irrep, so their order says nothing.
    """
    first = lowest_determinant(len(one_body), electrons).sum(axis=0)
    fock_levels = np.diag(_fock(one_body, two_body, first).sum(axis=0))
    ranks = np.argsort(np.argsort([np.diag(one_body), fock_levels], kind="stable"))
    starts = [first, *first[ranks]]  # Filled in the file's order, by h, and by the Fock matrix.
    found = np.array([first, *(_descend(one_body, two_body, start) for start in starts)])
    energies = _energies(one_body, two_body, found)
    stationary = np.array([_is_stationary(one_body, two_body, filling) for filling in found])
    # The first determinant may be stationary by symmetry alone, however high it lies.
    eligible = np.where(stationary | ~stationary[1:].any(), energies, np.inf)
    best = int(np.argmax(eligible < eligible.min() + _SAME_ENERGY))
    ascending = (np.diff(fock_levels) > -_STATIONARY).all()
    first_looks_right = ascending and stationary[0]
    if best == 0 or (stationary[best] and not first_looks_right):
        return _by_spin(found[best])
    # Both are stationary, or the lower is not, as with Kohn-Sham and natural orbitals.
    in_order = ascending or not grouped  # Whether to trust the file's order.
    warn(
        "the file does not say which orbitals are occupied. The first ones give a determinant "
        f"{energies[0] - energies[best]:.3g} Ha above that of the orbitals "
        f"{np.flatnonzero(found[best]).tolist()}, counted from 0. The reference is "
        f"{'the first' if in_order else 'the lower'}; list the determinants in ci= to choose"
    )
    return _by_spin(first if in_order else found[best])


def check_reference(space: Space, name: str) -> None:
    """Warn if the reference of the space called `name` is not Hartree-Fock's, or is arbitrary."""
    if objection := _objection(space):
        warn(
            f"the reference determinant of ci={name!r} is not that of Hartree-Fock: {objection}. "
            "The results depend on this choice. Use the lowest RHF or ROHF solution's orbitals, "
            "with the occupied ones first; or ci='fci', which does not depend on the orbitals; or "
            "list the determinants in ci= if you mean these"
        )
    elif splits_a_level(degenerate_levels_of(space), space.integrals.reference):
        warn(
            f"the reference determinant of ci={name!r} fills degenerate orbitals unequally, so "
            "results depend on how the SCF happened to mix them. Use ci='fci', if need be in an "
            "active space that holds all of these orbitals; or list the determinants in ci= if "
            "you mean these"
        )


def degenerate_levels_of(space: Space) -> list[Array]:
    """Return a basis `(K, size)` of each level of orbitals that symmetry makes degenerate."""

    def uniform_coulomb() -> Array:
        density = np.eye(space.n_orbitals) / space.n_orbitals
        if space.repulsion is None:
            return np.zeros_like(density)
        return space.repulsion.coulomb_exchange(density)[0]

    return degenerate_levels(space.integrals.one_body, uniform_coulomb)


def _objection(space: Space) -> str:
    """Return why the reference is not the lowest stationary determinant, or ""."""
    integrals = space.integrals
    fock = space.reference_fock
    # A model may have a far smaller scale of energy than a molecule.
    scale = min(1.0, float(np.ptp(np.linalg.eigvalsh(fock))))
    allowed = max(_STATIONARY * scale, _SAME_ENERGY)
    gradient = _gradient(fock, integrals.reference)
    if gradient > allowed:
        return f"its Fock matrix couples occupied and empty orbitals by up to {gradient:.3g} Ha"

    filling = integrals.reference.sum(axis=0)
    if isinstance(integrals.two_body, np.ndarray):
        terms = (integrals.one_body.real, integrals.two_body.real)
        lower = _descend(*terms, filling)
        own, lowest = _energies(*terms, np.array([filling, lower]))
        if own - lowest > allowed:
            orbitals = np.flatnonzero(lower != filling).tolist()
            return (
                f"another filling of the orbitals {orbitals}, counted from 0, lies "
                f"{own - lowest:.3g} Ha lower"
            )
    # The levels of open shells need not be filled in order, unless nothing repels.
    if integrals.two_body is None or not (filling == 1).any():
        for matrix, filled in zip(fock, integrals.reference, strict=True):
            highest = np.linalg.eigvalsh(matrix[filled][:, filled]).max(initial=-np.inf)
            empty = np.linalg.eigvalsh(matrix[~filled][:, ~filled]).min(initial=np.inf)
            if highest - empty > allowed:
                return f"an empty orbital lies {highest - empty:.3g} Ha below an occupied one"
    return ""
