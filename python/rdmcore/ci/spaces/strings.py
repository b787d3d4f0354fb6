"""Strings: the ways to place the electrons of one spin in the orbitals."""

import itertools
import math
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.sparse import csr_matrix

from rdmcore import _core
from rdmcore.base.types import Array, IntArray
from rdmcore.ci.determinants import Removals


class Strings:
    """All strings of `electrons` in `orbitals`, ascending as binary numbers, as in PySCF."""

    def __init__(self, orbitals: int, electrons: int) -> None:
        self.orbitals = orbitals
        self.electrons = electrons
        self.size = math.comb(orbitals, electrons)
        listed = np.array(list(itertools.combinations(range(orbitals), electrons)), dtype=np.int64)
        self.occupied = listed[np.argsort(self.address(listed))]

    def address(self, occupied: IntArray) -> IntArray:
        """Return the positions of the strings whose ascending orbitals are the rows."""
        total = np.zeros(len(occupied), dtype=np.int64)
        for place, column in enumerate(occupied.T, start=1):
            # The cap keeps within int64 the entries that no string reaches.
            below = [min(math.comb(orbital, place), 2**62) for orbital in range(self.orbitals)]
            total += np.array(below, dtype=np.int64)[column]
        return total

    @cached_property
    def occupations(self) -> Array:
        """`(size, K)`, whether each orbital holds an electron."""
        filled = np.zeros((self.size, self.orbitals), dtype=bool)
        np.put_along_axis(filled, self.occupied, True, axis=1)
        return filled

    def links(self, by: Literal["removed", "remainder"]) -> Removals:
        """Return every removal of an electron, with one row for each orbital or remainder."""
        places = range(self.electrons)
        links = Removals(
            np.tile(np.arange(self.size), self.electrons),
            self.occupied.T.ravel(),
            np.concatenate([self.address(np.delete(self.occupied, i, axis=1)) for i in places]),
            np.repeat([(-1.0) ** i for i in places], self.size),
        )
        keys = getattr(links, by)
        order = np.argsort(keys, kind="stable").reshape(keys.max() + 1, -1)
        return Removals(*(column[order] for column in links))

    @cached_property
    def parents(self) -> Removals:
        """The strings from which each remainder comes."""
        return self.links("remainder")

    @cached_property
    def table(self) -> _core.StringTable:
        """The same strings in the compiled core. There must be an electron."""
        return _core.StringTable(self.orbitals, self.electrons)

    def sums(self, values: Array) -> Array:
        """Return the sum of `values` `(K,)` over the electrons of each string."""
        return np.asarray(values[self.occupied].sum(axis=1))

    def matrix(self, operator: Array) -> csr_matrix:
        """Return Σ operator[p,q] p† q between the strings."""
        if self.electrons == 0:
            return csr_matrix((1, 1))
        string, orbital, _, sign = self.parents
        values = operator[orbital[:, :, None], orbital[:, None, :]]
        row, bra, ket = np.nonzero(values)
        entries = values[row, bra, ket] * sign[row, bra] * sign[row, ket]
        return csr_matrix((entries, (string[row, bra], string[row, ket])), shape=(self.size,) * 2)
