"""What all models share: orbitals that are sites, and a repulsion that is diagonal on them."""

import math

import numpy as np

from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, RealArray, Shape
from rdmcore.ci.integrals import Integrals, Orbitals, spin_counts
from rdmcore.ci.repulsion import SiteRepulsion
from rdmcore.ci.spaces.building import NO_SPACE, NO_SPACE_ADVICE, require_space
from rdmcore.systems.hamiltonian import Hamiltonian


def reference_determinant(sites: int, electrons: int | tuple[int, int], ci: str) -> Array:
    """Return occupations `(2, sites)` of the first sites. Refuse a CI space that is too large."""
    advice = "use fewer sites or points, or fewer electrons"
    entries = min(sites, 10**50) ** 2  # The cap keeps an absurd size within the range of a float.
    require_memory(200.0 * entries, f"a model of {sites:,} sites", advice)
    counts = spin_counts(sites, electrons)
    checks.choice("ci", ci, ("fci", NO_SPACE))
    require_space(ci, None, sites, *counts, advice=f"{advice}; {NO_SPACE_ADVICE}")
    return np.arange(sites) < np.array(counts)[:, None]


def on_each_site(name: str, value: object, shape: Shape, noun: str = "sites") -> RealArray:
    """Return `(sites,)` from one number, a flat array, or an array in the lattice's `shape`."""
    values = checks.real_array(name, value)
    size = math.prod(shape)
    if values.shape not in ((), (size,), shape):
        wanted = f"one number, or one for each of the {size} {noun}"
        raise ValueError(f"{name} must be {wanted}, got shape {values.shape}")
    return np.zeros(size) + values.ravel()


def site_hamiltonian(
    positions: RealArray,
    kinetic: RealArray,
    external: RealArray,
    interaction: RealArray,
    reference: Array,
    ci: str,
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
    one_body = kinetic + np.diag(external)
    repulsion = SiteRepulsion(interaction)
    axes = "xyz" if positions[:, :2].any() else "z"
    integrals = Integrals(one_body, repulsion, 0.0, reference, orbitals, axes, external=external)
    return Hamiltonian(integrals, ci)
