"""Signs for a molecule's orbitals that rounding cannot change.

PySCF makes each orbital's largest coefficient positive. In a symmetric molecule two are equally
large, and rounding chooses between them.
"""

from dataclasses import replace

import numpy as np

from rdmcore.ci.integrals import Integrals
from rdmcore.ci.repulsion import AtomicRepulsion

_TIE = 1e-4  # Coefficients that symmetry makes equal agree to this share, even from a CASSCF.


def with_fixed_signs(integrals: Integrals) -> Integrals:
    """Return the integrals over orbitals in which the first of the largest coefficients is > 0."""
    orbitals = integrals.orbitals
    coefficients = orbitals.coefficients
    assert coefficients is not None
    sizes = np.abs(coefficients)
    first = (sizes > (1 - _TIE) * sizes.max(axis=0)).argmax(axis=0)
    signs = np.sign(coefficients[first, np.arange(len(first))])
    pairs = np.outer(signs, signs)
    two_body = integrals.two_body
    if isinstance(two_body, AtomicRepulsion):
        two_body = replace(two_body, coefficients=coefficients * signs)
    else:
        two_body = two_body * pairs
        two_body *= pairs[:, :, None, None]
    return replace(
        integrals,
        one_body=integrals.one_body * pairs,
        two_body=two_body,
        orbitals=replace(
            orbitals, dipole=orbitals.dipole * pairs, coefficients=coefficients * signs
        ),
    )
