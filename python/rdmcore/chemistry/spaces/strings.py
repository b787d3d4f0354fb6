"""Strings: the ways to place the electrons of one spin in the orbitals."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from rdmcore.base.types import Array, IntArray
from rdmcore.chemistry.spaces.space import times

_BAND_ROWS = 16
# A dense product does about this many multiplications in the time of one sparse one.
_DENSE_GAIN = 8


class Links(NamedTuple):
    """Taking an electron from `orbital` of `string` leaves `sign` times the string `remainder`."""

    string: IntArray
    orbital: IntArray
    remainder: IntArray
    sign: Array


class Strings:
    """All strings of `electrons` in `orbitals`, ascending as binary numbers, as in PySCF."""

    def __init__(self, orbitals: int, electrons: int) -> None:
        self.orbitals, self.electrons = orbitals, electrons
        self.size = math.comb(orbitals, electrons)
        listed = np.array(list(itertools.combinations(range(orbitals), electrons)), dtype=np.int64)
        self.occupied = listed[np.argsort(self.address(listed))]

    def address(self, occupied: IntArray) -> IntArray:
        """Return the positions of the strings whose ascending orbitals are the rows."""
        total = np.zeros(len(occupied), dtype=np.int64)
        for place, column in enumerate(occupied.T, start=1):
            below = [min(math.comb(orbital, place), 2**62) for orbital in range(self.orbitals)]
            total += np.array(below, dtype=np.int64)[column]
        return total

    @cached_property
    def occupations(self) -> Array:
        """`(size, K)`, whether each orbital holds an electron."""
        filled = np.zeros((self.size, self.orbitals), dtype=bool)
        np.put_along_axis(filled, self.occupied, True, axis=1)
        return filled

    def links(self, by: str) -> Links:
        """Return every removal of an electron, with one row for each `by`."""
        places = range(self.electrons)
        links = Links(
            np.tile(np.arange(self.size), self.electrons),
            self.occupied.T.ravel(),
            np.concatenate([self.address(np.delete(self.occupied, i, axis=1)) for i in places]),
            np.repeat([(-1.0) ** i for i in places], self.size),
        )
        keys = getattr(links, by)
        order = np.argsort(keys, kind="stable").reshape(keys.max() + 1, -1)
        return Links(*(column[order] for column in links))

    @cached_property
    def parents(self) -> Links:
        """The strings from which each remainder comes."""
        return self.links("remainder")

    @cached_property
    def removal(self) -> csr_matrix:
        """The annihilation operators as one matrix, with rows (remainder, orbital)."""
        string, orbital, remainder, sign = (column.ravel() for column in self.parents)
        shape = (len(self.parents.string) * self.orbitals, self.size)
        return csr_matrix((sign, (remainder * self.orbitals + orbital, string)), shape=shape)

    def matrix(self, operator: Array) -> csr_matrix:
        """Return Σ operator[p,q] p† q between the strings."""
        if self.electrons == 0:
            return csr_matrix((1, 1))
        string, orbital, _, sign = self.parents
        values = operator[orbital[:, :, None], orbital[:, None, :]]
        row, bra, ket = np.nonzero(values)
        entries = values[row, bra, ket] * sign[row, bra] * sign[row, ket]
        return csr_matrix((entries, (string[row, bra], string[row, ket])), shape=(self.size,) * 2)


class StringOperator:
    """A matrix between strings. A banded or full one is multiplied as dense blocks of rows."""

    def __init__(self, matrix: csr_matrix) -> None:
        self.matrix = matrix
        self._blocks: list[tuple[slice, slice, Array]] = []
        spans = []
        for first in range(0, matrix.shape[0], _BAND_ROWS):
            last = min(first + _BAND_ROWS, matrix.shape[0])
            columns = matrix.indices[matrix.indptr[first] : matrix.indptr[last]]
            low, high = int(columns.min(initial=first)), int(columns.max(initial=first))
            spans.append((slice(first, last), slice(low, high + 1)))
        if _BAND_ROWS * sum(span.stop - span.start for _, span in spans) < _DENSE_GAIN * matrix.nnz:
            self._blocks = [(rows, span, matrix[rows, span].toarray()) for rows, span in spans]

    def __call__(self, values: Array) -> Array:
        """Return the matrix times `values` `(strings, columns)`, which is contiguous."""
        if not self._blocks:
            return times(self.matrix, values)
        result = np.empty(values.shape, np.result_type(values, self.matrix.dtype))
        source, target = values, result
        if not np.iscomplexobj(self.matrix):
            source, target = values.view(np.float64), result.view(np.float64)
        for rows, span, block in self._blocks:
            np.matmul(block, source[span], out=target[rows])
        return result
