"""What all models share: orbitals that are sites, and a repulsion that is diagonal on them."""

import numpy as np

from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.integrals import Integrals, Orbitals, spin_counts
from rdmcore.ci.repulsion import SiteRepulsion
from rdmcore.ci.spaces.building import require_space
from rdmcore.systems.hamiltonian import Hamiltonian


def filling(sites: int, electrons: int | tuple[int, int]) -> Array:
    """Return a determinant `(2, sites)` with these electrons, if their space can be held."""
    advice = "use fewer sites or points, or fewer electrons"
    require_memory(200.0 * min(sites, 10**50) ** 2, f"a model of {sites:,} sites", advice)
    counts = spin_counts(sites, electrons)
    require_space("fci", None, sites, *counts, advice=advice)
    return np.arange(sites) < np.array(counts)[:, None]


def site_hamiltonian(
    positions: RealArray,
    kinetic: RealArray,
    external: RealArray,
    interaction: RealArray,
    reference: Array,
    spacing: float | None = None,
) -> Hamiltonian:
    """Return H = Σ kinetic[p,q] p†q + Σ external[p] n_p + Σ over pairs of interaction[p,q]."""
    identity = np.eye(len(positions))
    orbitals = Orbitals(
        dipole=-positions.T[:, None] * identity,
        coefficients=identity,
        positions=positions,
        spacing=spacing,
    )
    integrals = Integrals(
        kinetic + np.diag(external),
        SiteRepulsion(interaction),
        0.0,
        reference,
        orbitals,
        "xyz" if positions[:, :2].any() else "z",
        external=external,
    )
    return Hamiltonian(integrals)
