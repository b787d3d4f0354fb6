"""Sets of one-electron operators to which a window can be restricted."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.ci.integrals import relative_tolerance
from rdmcore.systems.system import System, require_system

SETS = ("real", "populations", "density", "dipole")


def observable_set(system: System, name: str) -> Array:
    """Return a ready-made set of operators `(m, K, K)`, for the argument `observables`.

    A window with these observables holds the m numbers tr(O Q) of each Q, and not all of it.

    Args:
        system: The molecule.
        name: `"real"`, the real part of Q, which in real orbitals fixes the density;
            `"populations"`, its diagonal, which on a grid is over the points; `"density"`, which is
            `"populations"` on sites and `"real"` for a molecule; or `"dipole"`, along each axis
            that the system has.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=4.0).solve()
        >>> print(rdmcore.observable_set(system, "density")[0])  # It counts electrons on site 0.
        [[1. 0.]
         [0. 0.]]
    """
    size = require_system(system).n_orbitals
    if checks.choice("observables", name, SETS) == "dipole":
        return system.dipole_integrals()[["xyz".index(axis) for axis in system.dipole_axes]]
    if name == "density":
        name = "populations" if system.has_sites else "real"
    kept = system.kept_orbitals
    if name == "populations" and kept is not None:
        return np.asarray(kept.conj()[:, :, None] * kept[:, None, :])
    rows, columns = np.triu_indices(size) if name == "real" else np.diag_indices(size)
    operators = np.zeros((len(rows), size, size))
    operators[np.arange(len(rows)), rows, columns] = 0.5
    return operators + operators.swapaxes(1, 2)


def checked_observables(observables: ArrayLike | str, system: System) -> Array:
    """Return Hermitian operators `(m, K, K)` from a name, one operator or several."""
    if isinstance(observables, str):
        return observable_set(system, observables)
    given = checks.array("observables", observables)
    size = system.n_orbitals
    operators = system.in_orbitals(given[None] if given.ndim == 2 else given)
    if operators.shape[1:] != (size, size) or len(operators) == 0:
        raise ValueError(f"observables must have shape (m, {size}, {size}), got {given.shape}")
    return checks.hermitian("observables", operators, relative_tolerance(operators))
