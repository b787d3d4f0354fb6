"""Sets of one-electron operators to which a window can be restricted."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.ci.integrals import relative_tolerance
from rdmcore.systems.system import System, require_system
from rdmcore.window.coordinates import Coordinates

SETS = ("real", "populations", "density", "density_and_current", "dipole")


def observable_set(system: System, name: str) -> Array:
    """Return a ready-made set of operators `(m, K, K)`, for the argument `observables`.

    A window with these observables holds the m numbers tr(O Q) of each Q, and not all of it.

    Args:
        system: The molecule.
        name: `"real"`, the real part of Q, which in real orbitals fixes the density;
            `"populations"`, its diagonal, which on a grid is over the points; `"density"`, which is
            `"populations"` on sites and `"real"` for a molecule; `"density_and_current"`; or
            `"dipole"`, along each axis that the system has. The current comes after the density,
            in electrons per a.u.: on a lattice from p to q along each bond p < q, and on a grid
            through each gap between points. A molecule's current is the imaginary part of Q, so
            its set is all of Q.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=4.0).solve()
        >>> print(rdmcore.observable_set(system, "density")[0])  # It counts electrons on site 0.
        [[1. 0.]
         [0. 0.]]
    """
    return _named_set(require_system(system), name)


def _named_set(system: System, name: str) -> Array:
    size = system.n_orbitals
    if checks.choice("observables", name, SETS) == "dipole":
        return system.dipole_integrals()[["xyz".index(axis) for axis in system.dipole_axes]]
    if name == "density_and_current":
        if system.has_sites:
            return np.concatenate([_named_set(system, "populations"), _currents(system)])
        return Coordinates.complete(size).matrices(np.eye(size**2))
    if name == "density":
        name = "populations" if system.has_sites else "real"
    kept = system.kept_orbitals
    if name == "populations" and kept is not None:
        return np.asarray(kept.conj()[:, :, None] * kept[:, None, :])
    rows, columns = np.triu_indices(size) if name == "real" else np.diag_indices(size)
    operators = np.zeros((len(rows), size, size))
    operators[np.arange(len(rows)), rows, columns] = 0.5
    return operators + operators.swapaxes(1, 2)


def _currents(system: System) -> Array:
    """Return the operators of the flows that change a site's electrons n, as dn/dt = i [h, n]."""
    if system.hamiltonian is None:
        raise ValueError(
            "the current needs the hopping between sites, and this system has no Hamiltonian; use "
            "one from Hamiltonian.solve, or give the current's operators as observables"
        )
    hopping = system.hamiltonian.one_body
    kept = system.kept_orbitals
    orbitals = np.eye(len(hopping)) if kept is None else kept
    if system.orbitals.spacing is None:
        p, q = np.nonzero(np.triu(hopping, 1))
        flows = 1j * (hopping[p, q, None] * orbitals[p].conj())[:, :, None] * orbitals[q, None]
    else:  # A stencil joins distant points, so count all that the points before a gap lose.
        gains = 1j * (hopping @ orbitals).conj()[:, :, None] * orbitals[:, None]
        flows = -np.cumsum(gains[:-1], axis=0)
    return np.asarray(flows + flows.conj().swapaxes(1, 2))


def checked_observables(observables: ArrayLike | str, system: System) -> Array:
    """Return Hermitian operators `(m, K, K)` from a name, one operator or several."""
    if isinstance(observables, str):
        return _named_set(system, observables)
    given = checks.array("observables", observables)
    size = system.n_orbitals
    operators = system.in_orbitals(given[None] if given.ndim == 2 else given)
    if operators.shape[1:] != (size, size) or len(operators) == 0:
        raise ValueError(f"observables must have shape (m, {size}, {size}), got {given.shape}")
    return checks.hermitian("observables", operators, relative_tolerance(operators))
