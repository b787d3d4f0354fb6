"""A molecule's nuclei and atomic orbitals as plain numbers, so that a file holds no text to run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from rdmcore.base.types import IntArray, RealArray

if TYPE_CHECKING:
    from pyscf.gto import Mole

_DAMAGED = "the stored basis set is damaged"
# The limits of libcint's own buffers.
_HIGHEST_MOMENTUM = 7
_MOST_IN_A_SHELL = 64


def _indices_are_valid(atoms: IntArray, shells: IntArray, numbers: RealArray) -> bool:
    """libcint follows these indices without a check, and they may come from a file."""
    if atoms.shape[1:] != (6,) or shells.shape[1:] != (8,) or numbers.ndim != 1:
        return False
    atom, momentum, primitives, contracted, _, exponents, weights, _ = shells.T.astype(int)
    coordinates = atoms[:, 1].astype(int)
    ends = (coordinates + 3, exponents + primitives, weights + primitives * contracted)
    return bool(
        min(atoms[:, 1:].min(), shells.min()) >= 0
        and atom.max() < len(atoms)
        and momentum.max() <= _HIGHEST_MOMENTUM
        and min(primitives.min(), contracted.min()) >= 1
        and max(primitives.max(), contracted.max()) <= _MOST_IN_A_SHELL
        and max(end.max() for end in ends) <= len(numbers)
    )


def libcint_molecule(
    atoms: IntArray, shells: IntArray, numbers: RealArray, cartesian: bool, functions: int
) -> "Mole":
    """Return a `Mole` that can compute integrals and values of its `functions` atomic orbitals."""
    from pyscf import gto

    mol = gto.Mole(verbose=0, cart=bool(cartesian))
    mol._atm = atoms.astype(np.int32)
    mol._bas = shells.astype(np.int32)
    mol._env = numbers.astype(np.float64)
    mol._built = True
    if not _indices_are_valid(mol._atm, mol._bas, mol._env) or mol.nao != functions:
        raise ValueError(_DAMAGED)
    return mol


@dataclass(frozen=True, eq=False)
class GaussianBasis:
    """The nuclei, and the atomic orbitals on them.

    Attributes:
        atomic_numbers: `(atoms,)`. A ghost atom has 0.
        charges: `(atoms,)`, of each nucleus with the electrons that a core potential replaces.
        positions: `(atoms, 3)`, in bohr.
        atoms, shells, numbers: The basis as libcint takes it: a `Mole`'s `_atm`, `_bas` and `_env`.
        cartesian: Whether a d shell has six functions, and not five.
    """

    atomic_numbers: IntArray
    charges: RealArray
    positions: RealArray
    atoms: IntArray
    shells: IntArray
    numbers: RealArray
    cartesian: bool

    def __post_init__(self) -> None:
        count = len(self.atoms)
        shapes = (self.atomic_numbers.shape, self.charges.shape, self.positions.shape)
        if shapes != ((count,), (count,), (count, 3)):
            raise ValueError(_DAMAGED)

    @classmethod
    def of_molecule(cls, mol: "Mole") -> Self:
        """Return a copy of the numbers of a `Mole`."""
        from pyscf import gto

        return cls(
            atomic_numbers=np.array([gto.charge(mol.atom_symbol(i)) for i in range(mol.natm)]),
            charges=np.array(mol.atom_charges(), dtype=np.float64),
            positions=np.array(mol.atom_coords()),
            atoms=mol._atm.copy(),
            shells=mol._bas.copy(),
            numbers=mol._env.copy(),
            cartesian=bool(mol.cart),
        )

    @property
    def symbols(self) -> list[str]:
        """The element of each atom. A ghost atom is X."""
        from pyscf.data.elements import ELEMENTS

        return [ELEMENTS[number] for number in self.atomic_numbers]

    @property
    def labels(self) -> list[str]:
        """Each atom's element and index, such as `O0`."""
        return [f"{symbol}{index}" for index, symbol in enumerate(self.symbols)]

    def molecule(self, functions: int) -> "Mole":
        """Return a `Mole` of the `functions` atomic orbitals."""
        return libcint_molecule(self.atoms, self.shells, self.numbers, self.cartesian, functions)

    def nuclei(self) -> "Mole":
        """Return a `Mole` of the atoms alone, without ghosts, which readers of cubes refuse."""
        from pyscf import gto

        real = self.atomic_numbers > 0
        atoms = zip(self.atomic_numbers[real].tolist(), self.positions[real].tolist(), strict=True)
        any_shell = [[0, [1.0, 1.0]]]  # PySCF complains of an atom without one.
        return gto.M(atom=list(atoms), basis=any_shell, unit="bohr", spin=None, verbose=0)
