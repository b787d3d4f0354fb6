"""The exact ground-state functional of two electrons."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rdmcore.analysis.adiabatic import LARGEST_RESIDUAL, AdiabaticXC, along_rows
from rdmcore.analysis.constrained_search import ConstrainedSearch, Solution, orbital_signs
from rdmcore.analysis.site_flows import Sites
from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.selection import Selection
from rdmcore.functionals.functional import Interaction, NotApplicableError, require_integrals
from rdmcore.functionals.local_potential import KohnShamFunctional, LocalPotential
from rdmcore.functionals.past import Past
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

# The residual at which a ground state is accepted, in hartree, and the tolerance of a step. On a
# grid, each further digit of the first costs about a third more time.
_GRID_TOLERANCES = (1e-5, 1e-7)
_LATTICE_TOLERANCES = (1e-9, 1e-9)
# On a grid, the step of the potential between two electrons stays as it was at the start while the
# chance of finding both on one side is below about this.
_SEPARATE = 1e-4
_FADINGS = 3  # With a hundred times that chance, the step is then right to six digits.


class _GroundStatePotential(LocalPotential):
    def __init__(self, hamiltonian: Hamiltonian) -> None:
        super().__init__(hamiltonian)
        self._hamiltonian = hamiltonian
        self._sites = Sites.of(hamiltonian)
        is_grid = hamiltonian.spacing is not None
        residual, self.tolerance = _GRID_TOLERANCES if is_grid else _LATTICE_TOLERANCES
        self._search = ConstrainedSearch(self._sites.kinetic, self.repulsion, is_grid, residual)
        self._last: Solution | None = None
        self._first_hxc: RealArray | None = None
        self._has_failed = False

    def xc(self, density: RealArray, past: Past) -> RealArray:
        self._last = self._search(density)
        if self._last.residual > LARGEST_RESIDUAL and not self._has_failed:
            self._has_failed = True
            warn(
                f"no ground state was found with the density at t = {past.time:.6g}: the search "
                f"ended with a residual of {self._last.residual:.1e} hartree. From there the "
                "potential may not be the adiabatically exact one"
            )
        return self._last.xc - self._loose_step(self._last)

    def _loose_step(self, found: Solution) -> RealArray:
        """Return the change, since the start, of a step between electrons that are far apart.

        The density hardly fixes that step, so the error of a time step would throw it about.
        """
        if self._sites.spacing is None:
            return np.zeros(len(found.xc))
        hxc = self.repulsion @ found.density + found.xc
        if self._first_hxc is None:
            self._first_hxc = hxc
        orbital = np.sqrt(found.density)
        factor = scipy.linalg.cho_factor(found.overlap + _SEPARATE * np.eye(len(hxc)))
        loose = orbital * (hxc - self._first_hxc)
        for _ in range(_FADINGS):
            loose = _SEPARATE * scipy.linalg.cho_solve(factor, loose, check_finite=False)
        return np.asarray(loose / orbital)

    def energy(self, orbitals: Array, occupations: RealArray) -> float:
        """Correct the last search to first order. It was for nearly this density."""
        last = self._last
        assert last is not None
        change = np.abs(orbitals) ** 2 @ occupations - last.density
        return float(last.energy + (self.repulsion @ last.density + last.xc) @ change)

    def ground_orbitals(self) -> Array:
        kinetic = self._sites.kinetic
        full = Hamiltonian(self._hamiltonian.integrals)  # The run's own may have no CI space.
        ground = full.states(Selection(spin="singlet", count=1)).vectors[:, 0]
        moduli = np.linalg.norm(ground.reshape(kinetic.shape), axis=1)
        return np.asarray((moduli * orbital_signs(kinetic))[:, None])


class AdiabaticallyExact(KohnShamFunctional):
    """v_xc of the interacting ground state that has the present density, for two electrons.

    It is the best that a functional without memory can do while it is right for ground states. It
    needs a singlet on a lattice or a grid, and starts from the exact ground state's density.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=3.0)
        >>> functional = rdmcore.functionals.AdiabaticallyExact()
        >>> run = rdmcore.propagate_functional(dimer, None, functional, dt=0.1, steps=10)
        >>> print(f"{rdmcore.energy(run).total[-1]:.4f}")  # The exact (U − √(U² + 16)) / 2
        -1.0000
    """

    def require(self, hamiltonian: Hamiltonian) -> None:
        super().require(hamiltonian)
        if hamiltonian.n_electrons != 2:
            raise NotApplicableError(f"{self!r} needs two electrons, got {hamiltonian.n_electrons}")
        if hamiltonian.spacing is None:
            kinetic = Sites.of(hamiltonian).kinetic
            signs = orbital_signs(kinetic)
            hopping = np.triu(kinetic * np.outer(signs, signs), 1)
            if len(signs) > 1 and (hopping.max() > 0 or not hopping.any()):
                raise NotApplicableError(
                    f"{self!r} needs a lattice on which each density is that of one ground state. "
                    "That fails with no hopping, or with a negative one around a ring of an odd "
                    "number of sites"
                )

    def interaction(self, hamiltonian: Hamiltonian) -> Interaction:
        return _GroundStatePotential(hamiltonian)

    def xc(self, hamiltonian: Hamiltonian | System, density: ArrayLike) -> RealArray:
        """Return v_xc of any density, in the shape of `density` and the gauge of `kohn_sham`.

        Args:
            hamiltonian: A lattice or a grid with two electrons. Its potential plays no part.
            density: The electrons on each site, `(sites,)` or `(times, sites)`. The search for
                each row starts from the rows before it.

        Warns:
            AccuracyWarning: As `KohnSham.adiabatic_xc` does.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=3.0)
            >>> functional = rdmcore.functionals.AdiabaticallyExact()
            >>> print(functional.xc(dimer, [[1.0, 1.0], [1.5, 0.5]]).round(3))
            [[-1.5   -1.5  ]
             [-2.071 -1.287]]
        """
        hamiltonian = require_integrals(hamiltonian, "xc")
        self.require(hamiltonian)
        given = checks.real_array("density", density)
        size = hamiltonian.n_orbitals
        if given.ndim not in (1, 2) or given.shape[-1] != size:
            raise ValueError(
                f"density must have shape ({size},) or (times, {size}), got {given.shape}"
            )
        rows = np.atleast_2d(given)
        totals = rows.sum(axis=1)
        wrong = np.abs(totals - 2) > 2 * INPUT_ROUNDING
        if wrong.any():
            raise ValueError(
                f"density must hold 2 electrons, got {totals[wrong][0]:.8g}; on a grid, multiply "
                "a density per bohr by the spacing"
            )
        if rows.min(initial=0.0) < -INPUT_ROUNDING:
            raise ValueError(f"density must not be negative, got {rows.min():.3g}")
        invert = AdiabaticXC(Sites.of(hamiltonian))

        def inverted(row: int) -> tuple[RealArray, list[str]]:
            return invert(rows[row], "the density" if given.ndim == 1 else f"density[{row}]")

        return along_rows(inverted, range(len(rows))).reshape(given.shape)
