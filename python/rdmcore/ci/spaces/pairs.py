"""Products with a dense repulsion, on a CI vector as a matrix over alpha and beta strings."""

import numpy as np

from rdmcore.base.linalg import real_matmul
from rdmcore.base.types import Array
from rdmcore.ci.determinants import annihilation_matrix
from rdmcore.ci.spaces.strings import Strings

_CHUNK_ENTRIES = 2**21
_PYSCF_ORBITALS = 64  # PySCF keeps a string in one 64-bit word.
_LEAST_FILLING = 1 / 16  # Below this ratio of electrons to empty orbitals, our product is used.
_SYMMETRIC = 1e-14  # By this share of the largest integral, rounding may break (pq|rs) = (qp|rs).


class PyscfRepulsion:
    """All of the repulsion, through PySCF's H·ψ."""

    def __init__(self, values: Array, alpha: Strings, beta: Strings) -> None:
        from pyscf.fci import cistring, direct_spin1

        self._size = size = len(values)
        self._electrons = (alpha.electrons, beta.electrons)
        nothing = np.zeros((size, size))
        self._table = direct_spin1.absorb_h1e(nothing, values, size, self._electrons, 0.5)
        self._links = [cistring.gen_linkstr_index_trilidx(range(size), n) for n in self._electrons]

    @staticmethod
    def suits(values: Array, alpha: Strings, beta: Strings) -> bool:
        """PySCF needs eightfold symmetry, and wastes its work on nearly empty orbitals."""
        size = len(values)
        filling = np.prod([s.electrons / (size - s.electrons + 1) for s in (alpha, beta)])
        if size >= _PYSCF_ORBITALS or filling < _LEAST_FILLING or np.iscomplexobj(values):
            return False
        asymmetry = np.abs(values - values.swapaxes(0, 1)).max()
        return bool(asymmetry <= _SYMMETRIC * np.abs(values).max())

    def __call__(self, amplitudes: Array, parity: int) -> Array:
        from pyscf.fci import direct_spin0, direct_spin1

        if np.iscomplexobj(amplitudes):
            result = np.empty_like(amplitudes)
            result.real, result.imag = self(amplitudes.real, parity), self(amplitudes.imag, parity)
            return result
        arguments = (self._table, np.ascontiguousarray(amplitudes), self._size, self._electrons)
        if parity == 1:
            return np.asarray(direct_spin0.contract_2e(*arguments, self._links[0]))
        return np.asarray(direct_spin1.contract_2e(*arguments, self._links))


class OppositeSpinRepulsion:
    """Σ (pq|rs) p†_α r†_β s_β q_α: remove a pair, scatter it, and put it back."""

    def __init__(self, values: Array, alpha: Strings, beta: Strings) -> None:
        self._size = size = len(values)
        self._table = values.transpose(2, 0, 3, 1).reshape(size * size, size * size)  # [rp, sq]
        removal = annihilation_matrix(alpha.occupations, size)
        self._beta = annihilation_matrix(beta.occupations, size)
        rows = size * max(1, _CHUNK_ENTRIES // (size * self._beta.shape[0]))
        self._chunks = [removal[first : first + rows] for first in range(0, removal.shape[0], rows)]

    def __call__(self, amplitudes: Array, parity: int) -> Array:
        size = self._size
        result = np.zeros(amplitudes.shape, np.result_type(amplitudes, self._table))
        for alpha in self._chunks:
            removed = real_matmul(self._beta, real_matmul(alpha, amplitudes).T)
            pairs = removed.reshape(-1, size, alpha.shape[0] // size, size).transpose(1, 3, 0, 2)
            scattered = real_matmul(self._table, pairs.reshape(size * size, -1))
            restored = scattered.reshape(pairs.shape).transpose(2, 0, 3, 1).reshape(removed.shape)
            result += real_matmul(alpha.T, real_matmul(self._beta.T, restored).T)
        return result
