"""The small molecules of the paper, the studies, the benchmarks and the tests."""

from functools import cache
from typing import NamedTuple

from rdmcore.fields.pulses import SinePulse
from rdmcore.readers.xyz import parse_atoms
from rdmcore.systems.from_geometry import system_of_geometry
from rdmcore.systems.system import System


class Molecule(NamedTuple):
    """Atoms in Å, the charge, and the amplitude and angular frequency of the standard pulse."""

    atoms: str
    charge: int
    amplitude: float
    omega: float

    @property
    def pulse(self) -> SinePulse:
        """Five cycles, as in the paper."""
        return SinePulse(self.amplitude, self.omega, 5)


def hydrogen_chain(atoms: int, spacing: float = 0.9) -> str:
    """Return evenly spaced hydrogen atoms along z, centred on the origin. `spacing` is in Å."""
    return "; ".join(f"H 0 0 {spacing * (i - (atoms - 1) / 2)}" for i in range(atoms))


MOLECULES = {
    "H2": Molecule(hydrogen_chain(2, 0.74), 0, 0.5, 1.5),
    "HeH+": Molecule("H 0 0 -0.386; He 0 0 0.386", 1, 0.5, 0.9),
    "LiH": Molecule("H 0 0 -0.765; Li 0 0 0.765", 0, 0.5, 0.5),
    "H4": Molecule(hydrogen_chain(4), 0, 0.5, 0.6),
    "H6": Molecule(hydrogen_chain(6), 0, 0.1, 0.5),
}


@cache
def molecule(name: str, basis: str) -> System:
    """Return the full CI of one of `MOLECULES`. It is built once."""
    entry = MOLECULES[name]
    return system_of_geometry(parse_atoms(entry.atoms), basis=basis, charge=entry.charge)
