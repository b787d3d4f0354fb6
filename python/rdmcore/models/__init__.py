"""Model Hamiltonians: lattices and real-space grids."""

from rdmcore.models.grids import grid_1d
from rdmcore.models.lattices import hubbard

__all__ = ["grid_1d", "hubbard"]
