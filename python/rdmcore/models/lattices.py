"""The Hubbard model on a chain or a rectangle."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.models.sites import on_each_site, reference_determinant, site_hamiltonian
from rdmcore.systems.hamiltonian import Hamiltonian


def hubbard(
    sites: int | Sequence[int],
    *,
    u: ArrayLike,
    hopping: float = 1.0,
    electrons: int | tuple[int, int] | None = None,
    potential: ArrayLike = 0.0,
    periodic: bool = False,
    ci: str = "fci",
) -> Hamiltonian:
    """H = −hopping Σ_⟨pq⟩ (p†q + q†p) + Σ u n_p↑ n_p↓ + Σ potential[p] n_p.

    The first sum runs over neighbouring sites and both spins. Each site is one orbital. Sites are 1
    apart and centred on the origin. A chain lies along z, the default direction of a field.

    Args:
        sites: The length of a chain, or the lengths `(a, b)` of a rectangle. Its site `(i, j)` is
            orbital `i b + j`; i runs along x and j along z.
        u, potential: One number, or one for each site.
        electrons: Their number, or `(alpha, beta)`. By default, one for each site.
        periodic: Also join the ends of each row of three sites or more. A field's potential then
            has a step at that bond.
        ci: `"none"` for a model that only `propagate_functional` runs, with any number of
            electrons. Otherwise one whose full CI cannot fit is refused.

    Examples:
        The ground energy of two sites is (u − √(u² + 16 hopping²)) / 2:

        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=3.0).solve()
        >>> print(f"{dimer.energies[0]:.4f}")
        -1.0000
    """
    lengths: list[object] = [sites]
    if isinstance(sites, Sequence | np.ndarray) and np.ndim(sites) > 0:
        lengths = list(sites)
    if len(lengths) not in (1, 2):
        raise ValueError(f"sites must be a length or a pair of lengths, got {sites!r}")
    shape = tuple(checks.integer("sites", length, minimum=1) for length in lengths)
    size = math.prod(shape)
    reference = reference_determinant(size, size if electrons is None else electrons, ci)
    periodic = checks.boolean("periodic", periodic)
    rows, columns = (1, size) if size in shape else shape  # A single row always lies along z.
    bonds = np.kron(_bonds(rows, periodic), np.eye(columns))
    bonds += np.kron(np.eye(rows), _bonds(columns, periodic))
    x, z = np.indices((rows, columns)).reshape(2, -1)
    return site_hamiltonian(
        np.column_stack([x - (rows - 1) / 2, np.zeros(size), z - (columns - 1) / 2]),
        -checks.real("hopping", hopping) * bonds,
        on_each_site("potential", potential, shape),
        np.diag(on_each_site("u", u, shape)),
        reference,
        ci,
    )


def _bonds(length: int, periodic: bool) -> RealArray:
    forward = np.eye(length, k=1)
    if periodic and length > 2:
        forward[-1, 0] = 1
    return forward + forward.T
