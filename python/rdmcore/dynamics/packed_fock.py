"""J − X/2 from real integrals, as two symmetric matrices over the pairs of orbitals p ≥ q.

One acts on the real part of Q, and one on its imaginary part. The time of a product is that of
reading them, which is a quarter of the K⁴ integrals.
"""

import numpy as np
from scipy.linalg.blas import dsymv

from rdmcore.base import resources
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.repulsion import AtomicRepulsion, DenseRepulsion, Repulsion

_FEWEST_ORBITALS = 10  # With fewer, packing Q takes longer than one product with all integrals.
_BYTES_PER_INTEGRAL = 4  # Two matrices of (K²/2)² numbers.
_SHARE_OF_MEMORY = 0.25  # Beyond it, the integrals are used in the form in which they came.
_BATCH_ENTRIES = 2**25  # PySCF may have to compute all integrals again for each batch.


def is_worth_packing(repulsion: Repulsion, orbitals: int) -> bool:
    """Tell whether a `PackedFock` applies, is faster, and fits."""
    is_real_array = isinstance(repulsion, DenseRepulsion) and np.isrealobj(repulsion.values)
    if orbitals < _FEWEST_ORBITALS or not (is_real_array or isinstance(repulsion, AtomicRepulsion)):
        return False
    return _BYTES_PER_INTEGRAL * orbitals**4 < _SHARE_OF_MEMORY * resources.memory_limit()


class PackedFock:
    """J − X/2 of one Hermitian Q after another."""

    def __init__(self, repulsion: Repulsion, orbitals: int) -> None:
        rows, columns = np.tril_indices(orbitals)
        self._lower = rows * orbitals + columns
        self._upper = columns * orbitals + rows
        self._weights = np.where(rows == columns, 0.5, 1.0)  # The sum below has a diagonal twice.
        self._on_real = np.empty((len(rows), len(rows)))
        self._on_imaginary = np.empty_like(self._on_real)
        every = np.arange(orbitals)
        batches = min(orbitals, 1 + orbitals**4 // _BATCH_ENTRIES)
        for batch in np.array_split(every, batches):
            for p, integrals in zip(
                batch, repulsion.block(batch, every, every, every), strict=True
            ):
                self._fill(p, integrals)

    def _fill(self, p: int, integrals: RealArray) -> None:
        """Set the rows of the pairs (p, q), from (pq|rs) as `(K, K, K)`."""
        coulomb = integrals[: p + 1].transpose(0, 2, 1)
        exchange = integrals[:, :, : p + 1].transpose(2, 0, 1)
        on_entries = (coulomb - exchange / 2).reshape(p + 1, -1)
        lower = on_entries[:, self._lower]
        upper = on_entries[:, self._upper]
        first = p * (p + 1) // 2
        self._on_real[first : first + p + 1] = lower + upper
        self._on_imaginary[first : first + p + 1] = lower - upper

    def __call__(self, rdm: Array) -> Array:
        """Return J − X/2, `(K, K)`."""
        pairs = rdm.ravel()[self._lower]
        packed = dsymv(1.0, self._on_real.T, self._weights * pairs.real)
        if pairs.imag.any():
            packed = packed + 1j * dsymv(1.0, self._on_imaginary.T, pairs.imag)
        operator = np.empty(rdm.size, rdm.dtype)
        operator[self._upper] = packed.conj()
        operator[self._lower] = packed
        return operator.reshape(rdm.shape)
