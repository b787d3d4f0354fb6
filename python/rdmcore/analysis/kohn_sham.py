"""The exact time-dependent Kohn-Sham potential of a two-electron singlet."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.analysis.adiabatic import AdiabaticXC, along_rows
from rdmcore.analysis.derived import Derived, deriving_from, reduction_of
from rdmcore.analysis.orbital_inversion import Inverter, Orbital, interpolated
from rdmcore.analysis.round_trip import propagated_density, unresolved_spikes
from rdmcore.analysis.site_flows import Sites, flows_of, local_terms, sites_of, strengths_at
from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory, single_threaded_blas
from rdmcore.base.summary import duration
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.runs.results import Trajectory, checked_rows, require_result

_LARGEST_MISS = 3e-3  # Warn if the round trip misses more electrons, summed over the sites.
_LARGEST_DEFECT = 1e-2  # Warn if continuity fails by more than this share of the largest dn/dt,
_NO_DEFECT = 1e-6  # and by more than this many electrons per a.u.


@dataclass(frozen=True, eq=False, repr=False)
class KohnSham(Derived):
    """v_s = v_ext + v_H + v_xc, in hartree, at each time and site.

    v_s is the local potential under which electrons without repulsion have the run's density. Its
    parts are the external, the Hartree and the exchange-correlation potential.

    The gauge: Σ n v_xc = −Σ n v_H / 2 at each time, so the correlation potential v_xc + v_H / 2
    has a mean of zero over the electrons.

    Attributes:
        times, positions: `(times,)` and `(sites,)`, in a.u.
        density: Electrons on each site, `(times, sites)` like the arrays below.
        orbital: The Kohn-Sham orbital φ, with 2|φ|² = n, up to a phase at each time.
        potential: All of v_s, the field included. A kick is not in it.
        external, hartree, xc: Its three parts.
        valid: Where they are determined. In the tails they go on smoothly enough to propagate
            with. They are NaN after `lost_at`, and before a scheme's first computed step.
        round_trip: `(times,)`, Σ |n − n_s| for an orbital that has moved under `potential`.
        lost_at: The time from which no Kohn-Sham system has this density, or None.
        warnings, reduction: The texts of all warnings, the run's too, and of its reduction's error.
    """

    times: RealArray
    positions: RealArray
    density: RealArray
    orbital: ComplexArray
    potential: RealArray
    external: RealArray
    hartree: RealArray
    xc: RealArray
    valid: Array
    round_trip: RealArray
    lost_at: float | None
    sites: Sites
    _adiabatic: dict[int, tuple[RealArray, list[str]]] = field(default_factory=dict, init=False)

    def adiabatic_xc(self, index: ArrayLike | slice) -> RealArray:
        """Return v_xc `(sites,)` of the ground state that has the density of one of the times.

        It is in the gauge of `xc`, and `xc[index]` minus it is the part that is memory. A
        slice or a list of indices gives `(times, sites)`. Each search starts from those before it.

        Warns:
            AccuracyWarning: If no ground state with that density is found, or if the density does
                not fix the potential, as between two electrons that are far apart.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
            >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
            >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
            >>> exact = rdmcore.kohn_sham(result)
            >>> memory = exact.xc[60] - exact.adiabatic_xc(60)
            >>> print(f"{memory[1] - memory[0]:.3f}")
            -0.064
        """
        rows = checked_rows("index", index, len(self.times))
        missing = rows[~np.isfinite(self.density[rows]).all(axis=1)]
        if len(missing):
            raise ValueError(f"index must be a step that the scheme computed, got {missing[0]}")
        potentials = along_rows(self._adiabatic_at, rows.tolist())
        is_single = not isinstance(index, slice) and np.ndim(index) == 0
        return np.asarray(potentials[0]) if is_single else potentials

    @cached_property
    def _invert(self) -> AdiabaticXC:
        return AdiabaticXC(self.sites)

    def _adiabatic_at(self, row: int) -> tuple[RealArray, list[str]]:
        if row not in self._adiabatic:
            which = f"the density at t = {self.times[row]:.4g}"
            self._adiabatic[row] = self._invert(self.density[row], which)
        return self._adiabatic[row]

    def arrays(self) -> dict[str, Array]:
        """Return the arrays by name, for export."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def summary(self) -> dict[str, str]:
        misses = self.round_trip[np.isfinite(self.round_trip)]
        rows = {
            "sites": f"{len(self.positions)}, of a {'grid' if self.sites.spacing else 'lattice'}",
            "times": f"{len(self.times):,}, to {duration(self.times[-1])}",
            "valid": f"{self.valid.mean():.0%} of all sites and times",
            "round trip": f"misses at most {misses.max():.1e} electrons" if len(misses) else "none",
            "gauge": "v_xc + v_H / 2 has a mean of zero over the electrons",
        }
        if self.lost_at is not None:
            rows["lost at"] = duration(self.lost_at)
        return rows | self._caveat_rows()


def _xc_in_gauge(hxc: RealArray, hartree: RealArray, density: RealArray) -> RealArray:
    """Return v_xc. Where v_H + v_xc is NaN, the correlation potential is interpolated."""
    known = np.isfinite(hxc)
    correlation = interpolated((hxc - hartree / 2)[known], known)
    return np.asarray(correlation - np.average(correlation, weights=density) - hartree / 2)


def _inverted(
    result: Trajectory, sites: Sites, external: RealArray
) -> tuple[range, RealArray, Orbital]:
    """Return the rows that have a solution, the density, and the solutions, all `(times, sites)`.

    The solutions are NaN outside those rows.
    """
    count = len(external)
    computed = np.isfinite(checks.to_host(result.state).reshape(count, -1)[:, 0])
    first = int(computed.argmax()) if computed.any() else count
    end = count
    density, phase_rates, potential = np.full((3, *external.shape), np.nan)
    orbital = density.astype(np.complex128)
    valid = np.zeros(external.shape, dtype=bool)
    defect = flow = 0.0
    split = []
    inverter = Inverter(sites)
    with Progress(count, "time", what="the inversion") as bar:
        for row, flows in enumerate(flows_of(result, sites, external, first), start=first):
            density[row] = flows.density
            defect = max(defect, np.abs(flows.defect).sum())
            flow = max(flow, np.abs(flows.bonds.sum(axis=1)).sum())
            bar.reach(row)
            found = inverter.invert(flows) if row < end else None
            if found is None:
                end = min(end, row)
            else:
                orbital[row], phase_rates[row], potential[row], valid[row] = found
                if inverter.is_split:
                    split.append(result.times[row])
    if split:
        warn(
            f"between t = {split[0]:.4g} and {split[-1]:.4g} empty sites part the electrons, so "
            "the density does not fix the step of v_xc between them. Compare potentials only "
            "within the region of one electron"
        )
    if defect > max(_LARGEST_DEFECT * flow, _NO_DEFECT):
        warn(
            f"the run's states are too few: its density breaks the continuity equation by "
            f"{defect:.1e} electrons per a.u., and v_xc makes up for that; use reduce with a "
            "smaller tolerance, or the Hamiltonian itself"
        )
    if end < count:
        warn(
            f"from t = {result.times[end]:.4g} no Kohn-Sham system has this density: no phases of "
            "the orbital continue to give its rate of change. The potentials are NaN from there"
        )
    return range(first, end), density, Orbital(orbital, phase_rates, potential, valid)


def kohn_sham(result: Trajectory) -> KohnSham:
    """Return the potential under which one doubly occupied orbital has the run's density.

    Each time is inverted from its own state, with no differences in time. A warning says from
    which time no such potential exists, or an orbital that moves under it misses the density.

    Args:
        result: A run of a two-electron singlet on `models.grid_1d` or `models.hubbard`, with
            `keep_state=True`. Its system may be the Hamiltonian, or solved or reduced from it.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> exact = rdmcore.kohn_sham(result)
        >>> print(exact.xc.shape, f"{exact.xc[60, 1] - exact.xc[60, 0]:.3f}")
        (201, 2) -0.100
    """
    sites = sites_of(require_result(result))
    times = np.asarray(result.times)
    entries = len(times) * len(sites.kinetic)
    require_memory(240.0 * entries, "the Kohn-Sham potentials", "keep fewer steps with every=")
    strengths = strengths_at(result.drive, np.arange(len(times)) * result.every)[0]
    external = sites.external + strengths @ local_terms(result)
    with deriving_from(result) as warnings:
        found = _potentials(result, sites, external)
    return replace(found, warnings=tuple(warnings), reduction=reduction_of(result))


def _potentials(result: Trajectory, sites: Sites, external: RealArray) -> KohnSham:
    times = np.asarray(result.times)
    with single_threaded_blas():
        rows, density, (orbital, phase_rates, potential, valid) = _inverted(result, sites, external)
        hartree = density @ sites.interaction
        hxc = potential - external
        xc = np.full(external.shape, np.nan)
        misses = np.full(len(times), np.nan)
        # A kick is in no sample of the potential, so the orbital starts afresh after it.
        kicked = result.drive.kicks[:, 0] // result.every + 1
        edges = np.unique(np.clip([rows.start, *kicked, rows.stop], rows.start, rows.stop))
        for span in itertools.starmap(slice, itertools.pairwise(edges.astype(np.int64))):
            if sites.spacing is not None:
                step = result.dt * result.every
                hxc[span] += unresolved_spikes(step, orbital[span], phase_rates[span], hxc[span])
            for row in range(span.start, span.stop):
                xc[row] = _xc_in_gauge(hxc[row], hartree[row], density[row])
            potential[span] = external[span] + hartree[span] + xc[span]
            initial = orbital[span.start]
            moved = propagated_density(sites.kinetic, times[span], potential[span], initial)
            misses[span] = np.abs(moved - density[span]).sum(axis=1)

    missed = np.flatnonzero(misses > _LARGEST_MISS)
    if len(missed):
        if sites.spacing is None:  # The phases may have gone on along another branch.
            valid[missed[0] :] = False
        warn(
            f"from t = {times[missed[0]]:.4g} the round trip misses the density, by up to "
            f"{misses[missed].max():.1e} electrons: the potential changes faster than the kept "
            "times resolve, as it does where a Kohn-Sham system nearly ceases to exist; use a "
            "smaller dt or every"
        )
    lost_at = float(times[rows.stop]) if rows.stop < len(times) else None
    parts = potential, external, hartree, xc
    return KohnSham(times, sites.points, density, orbital, *parts, valid, misses, lost_at, sites)
