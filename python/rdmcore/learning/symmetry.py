"""The symmetries that a model is held to. The search assumes all, and drops those that fail."""

from typing import NamedTuple, Self

import numpy as np

from rdmcore.base.types import Array, IntArray
from rdmcore.learning.few_level import Entries

# An entry's class has this bit if time reversal changes its sign. The others are its parities.
TIME_ODD = 1
# A new state is sought with each combination of parities, so only this many terms get one.
_MOST_PARITIES = 3


class Symmetry(NamedTuple):
    """Parities and time reversal.

    A term has a parity if a reflection reverses it and nothing else, as z → −z does to the dipole
    of H2. It then couples only states whose labels differ in that bit.

    Attributes:
        bits: `(terms,)`, the bit of each term's parity, or 0.
        labels: `(n,)`, the parities in which each state is odd.
        is_real: Whether the couplings are real, as they are without a magnetic field.
    """

    bits: IntArray
    labels: IntArray
    is_real: bool

    @classmethod
    def highest(cls, may_be_odd: Array) -> Self:
        """Return all symmetries of the start state alone. Only some terms may have a parity."""
        bits = np.zeros(len(may_be_odd), dtype=np.int64)
        odd = np.flatnonzero(may_be_odd)[:_MOST_PARITIES]
        bits[odd] = 2 << np.arange(len(odd))
        return cls(bits, np.zeros(1, dtype=np.int64), True)

    @property
    def mask(self) -> int:
        """The bits that an entry's class can have."""
        return int(self.bits.sum()) | (TIME_ODD if self.is_real else 0)

    def classes(self, entries: Entries) -> IntArray:
        """Return the symmetries that change the sign of each entry of the density matrix."""
        parities = self.labels[entries.rows] ^ self.labels[entries.columns]
        return (parities | entries.is_imaginary) & self.mask

    def parameters(self) -> IntArray:
        """Return the free entries of the couplings, as rows of term, row, column and is_imaginary.

        The start's own entry is not one, since it only shifts a channel and the phase of ψ.
        """
        entries = Entries.complete(len(self.labels))
        classes = np.where(entries.columns > 0, self.classes(entries), -1)
        terms, places = np.nonzero(classes == self.bits[:, None])
        return np.column_stack([terms, *(part[places] for part in entries)])

    def without(self, bits: int) -> Self:
        """Return what is left when the symmetries with these bits are dropped."""
        is_real = self.is_real and not bits & TIME_ODD
        return type(self)(self.bits & ~bits, self.labels & ~bits, is_real)

    def doubtful(self) -> list[int]:
        """Return the bits to try dropping: each alone, all parities, and all.

        Where several symmetries fail, dropping only one of them gains little.
        """
        choices = (*self.bits.tolist(), TIME_ODD, ~TIME_ODD, self.mask)
        return [bits for bits in dict.fromkeys(bits & self.mask for bits in choices) if bits]
