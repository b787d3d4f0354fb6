"""What a learned system knows of the data behind it, as the rooms below `learning` see it."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from numpy.typing import ArrayLike

from rdmcore.base.types import RealArray
from rdmcore.fields.drive import Drive
from rdmcore.storage.hdf5 import Tree


class Evidence(ABC):
    """Says how far the recordings support a run. Its one subclass registers itself for `stored`."""

    _subclass: ClassVar[type["Evidence"]]

    def __init_subclass__(cls) -> None:
        Evidence._subclass = cls

    @staticmethod
    def stored(tree: Tree) -> "Evidence":
        """Return the evidence that `to_tree` stored."""
        return Evidence._subclass.from_tree(tree)

    @abstractmethod
    def check(self, drive: Drive, initial: ArrayLike | None, energies: RealArray) -> None:
        """Warn if a run of a system with these energies may be far from the recorded system's."""

    @abstractmethod
    def check_populations(self, populations: RealArray, noise: float) -> None:
        """Warn if Q of states with these populations is known less well than to `noise`."""

    @abstractmethod
    def dipole_error(self, drive: Drive) -> float:
        """Return the estimated error of the dipole, in a run from the recordings' start."""

    @abstractmethod
    def to_tree(self) -> Tree:
        """Return it as it is stored."""

    @classmethod
    @abstractmethod
    def from_tree(cls, tree: Tree) -> Self:
        """Return what `to_tree` stored."""
