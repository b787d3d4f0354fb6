"""The local density approximation in one dimension, from libxc."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import RealArray
from rdmcore.functionals.functional import Interaction, NotApplicableError
from rdmcore.functionals.local_potential import KohnShamFunctional, LocalPotential
from rdmcore.functionals.past import Past
from rdmcore.systems.hamiltonian import Hamiltonian

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

_LIBXC_NAMES = "LDA_X_1D_SOFT,LDA_C_1D_CSC"
# In electrons per bohr. Below the first, v_xc is under 1e-10 Ha. The last is two electrons on each
# point of a grid with a spacing of 0.002.
_LEAST_DENSITY = 1e-12
_MOST_DENSITY = 1e3
_KNOTS = 3000


@cache
def _table() -> "CubicSpline":
    """Return the energy for each electron and v_xc, against the logarithm of the density.

    libxc finds this exchange by a quadrature for each point, which would be most of a run's time.
    """
    from pyscf.dft import libxc
    from scipy.interpolate import CubicSpline

    densities = np.geomspace(_LEAST_DENSITY, _MOST_DENSITY, _KNOTS)
    energy, (potential, *_), *_ = libxc.eval_xc(_LIBXC_NAMES, densities)
    return CubicSpline(np.log(densities), np.column_stack([energy, potential]))


class _UniformGas(LocalPotential):
    def __init__(self, hamiltonian: Hamiltonian) -> None:
        super().__init__(hamiltonian)
        assert hamiltonian.spacing is not None
        self._spacing = hamiltonian.spacing

    def _looked_up(self, density: RealArray) -> RealArray:
        per_bohr = np.clip(density / self._spacing, _LEAST_DENSITY, _MOST_DENSITY)
        return np.asarray(_table()(np.log(per_bohr)))

    def xc(self, density: RealArray, past: Past) -> RealArray:
        return self._looked_up(density)[:, 1]

    def xc_energy(self, density: RealArray) -> float:
        return float(density @ self._looked_up(density)[:, 0])


class LDA(KohnShamFunctional):
    """The adiabatic local density approximation, on a grid with the interaction 1/√(1 + d²).

    It is libxc's `LDA_X_1D_SOFT` and `LDA_C_1D_CSC`, and needs PySCF.

    Examples:
        >>> import numpy as np
        >>> import rdmcore
        >>> x = np.linspace(-10, 10, 51)
        >>> helium = rdmcore.models.grid_1d(x, -2 / np.sqrt(1 + x**2))
        >>> functional = rdmcore.functionals.LDA()
        >>> run = rdmcore.propagate_functional(helium, None, functional, dt=0.1, steps=1)
        >>> print(f"{rdmcore.energy(run).total[0]:.4f}")
        -2.2014
    """

    takes_absorber = True

    def require(self, hamiltonian: Hamiltonian) -> None:
        points = hamiltonian.points
        if hamiltonian.spacing is None or points is None:
            raise NotApplicableError(f"{self!r} needs a grid, from models.grid_1d")
        soft_coulomb = 1 / np.hypot(1, hamiltonian.spacing * np.arange(len(points)))
        assert hamiltonian.interaction is not None
        if np.abs(hamiltonian.interaction[0] - soft_coulomb).max() > INPUT_ROUNDING:
            raise NotApplicableError(
                f"{self!r} holds for the interaction 1/√(1 + d²) alone, and this grid has another; "
                "give its own v_xc to XC"
            )
        super().require(hamiltonian)

    def interaction(self, hamiltonian: Hamiltonian) -> Interaction:
        return _UniformGas(hamiltonian)
