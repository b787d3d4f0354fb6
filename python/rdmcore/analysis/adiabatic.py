"""v_xc of the interacting ground state with a given density, and warnings of where it is unsure."""

from collections.abc import Callable, Sequence

import numpy as np

from rdmcore.analysis.constrained_search import ConstrainedSearch, Solution
from rdmcore.analysis.orbital_inversion import SMALL_DENSITY
from rdmcore.analysis.site_flows import Sites
from rdmcore.base.errors import warn
from rdmcore.base.progress import Progress
from rdmcore.base.resources import single_threaded_blas
from rdmcore.base.types import RealArray

_TOLERANCE = 1e-9  # In hartree, for the residual of the ground state.
LARGEST_RESIDUAL = 1e-4  # Warn if a search ends with a larger one,
_LARGEST_MISS = 1e-5  # or at a density that differs by more electrons, summed over the sites.
_LOOSE_POTENTIAL = 1e-2  # Warn if the density leaves this many hartree of the potential open.


class AdiabaticXC:
    """Inverts one density after another. Each search starts from the ones before."""

    def __init__(self, sites: Sites) -> None:
        is_grid = sites.spacing is not None
        self._search = ConstrainedSearch(sites.kinetic, sites.interaction, is_grid, _TOLERANCE)
        self._repulsion = float(np.abs(sites.interaction).max())

    def __call__(self, density: RealArray, which: str) -> tuple[RealArray, list[str]]:
        """Return v_xc `(sites,)` and the texts of its warnings. `which` names the density."""
        with single_threaded_blas():
            found = self._search(density)
            return found.xc, self._warnings(found, density, which)

    def _warnings(self, found: Solution, density: RealArray, which: str) -> list[str]:
        miss = float(np.abs(found.density - density).sum())
        if not (miss < _LARGEST_MISS and found.residual < LARGEST_RESIDUAL):
            return [
                f"no ground state was found with {which}: the search ended at a state that misses "
                f"it by {miss:.1e} electrons, and has a residual of {found.residual:.1e} hartree"
            ]
        # To first order, a step moves so many electrons, with the repulsion as the gap.
        moved = 2 * _LOOSE_POTENTIAL * np.linalg.eigvalsh(found.overlap)[0]
        if moved < SMALL_DENSITY * self._repulsion:
            return [
                f"{which} does not fix the step of the adiabatic potential between the electrons: "
                f"raising it by {_LOOSE_POTENTIAL:g} hartree moves about "
                f"{moved / self._repulsion:.0e} electrons. Compare potentials only within the "
                "region of one electron"
            ]
        return []


def along_rows(
    invert: Callable[[int], tuple[RealArray, list[str]]], rows: Sequence[int]
) -> RealArray:
    """Return v_xc `(rows, sites)`. Of the rows with a warning, only the first issues its own."""
    potentials = []
    warnings = []
    with Progress(len(rows), "time", what="the adiabatic potential") as bar:
        for row in rows:
            xc, texts = invert(row)
            potentials.append(xc)
            warnings += texts
            bar.reach(len(potentials))
    if warnings:
        others = len(warnings) - 1
        warn(warnings[0] + (f". {others} more of the densities have a warning" if others else ""))
    return np.array(potentials)
