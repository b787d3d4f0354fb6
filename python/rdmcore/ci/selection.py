"""Choosing states by spin, symmetry, energy or count."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.types import Array, IntArray, RealArray

SPIN_NAMES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")

# Wider than rounding: an SCF converged to its usual threshold splits a level by about this much.
SAME_LEVEL = 1e-7


@dataclass(frozen=True)
class Selection:
    """The states to keep. The filters apply in the order of the fields."""

    spin: int | str | None = None
    symmetry: str | Sequence[str] | None = None
    max_energy: float | None = None
    count: int | None = None
    whole_levels: bool = False  # Keep the rest of a level that would be cut.

    def __post_init__(self) -> None:
        self.twice_spin()  # Refuses an unknown spin.
        if self.max_energy is not None:
            checks.real("max_energy", self.max_energy, minimum=0.0)
        if self.count is not None:
            checks.integer("count", self.count, minimum=1)

    def twice_spin(self) -> int | None:
        """Return 2S, from a number or a name such as "singlet"."""
        if isinstance(self.spin, str):
            return SPIN_NAMES.index(checks.choice("spin", self.spin.lower(), SPIN_NAMES))
        return None if self.spin is None else checks.integer("spin (2S)", self.spin, minimum=0)

    def matches_labels(self, size: int, spins: IntArray | None, symmetries: Array | None) -> Array:
        """Return which of `size` labelled states have the wanted spin and symmetry."""
        wanted = np.ones(size, dtype=bool)
        if self.spin is not None:
            if spins is None:
                raise ValueError(
                    "spin= needs states of definite spin, and these have none: they came from "
                    "arrays, or from determinants that are not closed under spin flips"
                )
            wanted &= spins == self.twice_spin()
        if self.symmetry is not None:
            if symmetries is None:
                raise ValueError(
                    "symmetry= needs symmetry labels: build the molecule with symmetry=True"
                )
            known = sorted(set(symmetries.tolist()))
            names = [self.symmetry] if isinstance(self.symmetry, str) else self.symmetry
            wanted &= np.isin(symmetries, [checks.choice("symmetry", s, known) for s in names])
        if not wanted.any():
            present = "" if spins is None else f"; the values of 2S are {np.unique(spins).tolist()}"
            raise ValueError(
                f"no state has spin={self.spin!r} and symmetry={self.symmetry!r}{present}"
            )
        return wanted

    def lowest(self, energies: RealArray) -> IntArray:
        """Return the indices that pass `max_energy` and `count`, by ascending energy."""
        order = np.argsort(energies, kind="stable")
        count = self.count_kept(energies[order], self.whole_levels)
        warn_of_cut_level(energies[order[:count]], energies[order[count:]])
        return order[:count]

    def count_kept(self, ascending: RealArray, whole_levels: bool) -> int:
        """Return how many of the energies pass `max_energy` and `count`."""
        count = min(self.count or len(ascending), len(ascending))
        if self.max_energy is not None and count:
            count = min(count, int((ascending - ascending[0] <= self.max_energy).sum()))
        if whole_levels and count:
            ends_level = np.diff(ascending, append=np.inf) >= SAME_LEVEL
            count += int(ends_level[count - 1 :].argmax())
        return count


def share_a_level(energies: RealArray, others: RealArray) -> Array:
    """Tell for each of `energies` whether one of `others` is degenerate with it."""
    return np.asarray(np.abs(energies[:, None] - others).min(axis=1, initial=np.inf) < SAME_LEVEL)


def warn_of_cut_level(kept: RealArray, dropped: RealArray) -> None:
    """Warn if a kept and a dropped state share an energy."""
    shared = share_a_level(kept, dropped)
    if shared.any():
        energy = kept[shared][0]
        missing = int((np.abs(dropped - energy) < SAME_LEVEL).sum())
        warn(
            f"the selection cuts through the degenerate level at {energy:.8f} Ha, so results "
            f"depend on how the eigensolver mixed its states; keep {missing} more, or drop the "
            "level"
        )


def spin_names(twice_spins: IntArray) -> str:
    """Name the spins that occur, in the order of their first states."""
    present = dict.fromkeys(twice_spins.tolist())
    return ", ".join(SPIN_NAMES[s] if s < len(SPIN_NAMES) else f"2S = {s}" for s in present)
