"""How a molecule's memory depends on its bonds, repulsion, pulse, basis set and CI space."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from rdmcore import models
from rdmcore.base import checks, units
from rdmcore.base.errors import AccuracyWarning
from rdmcore.base.types import RealArray
from rdmcore.fields.pulses import Sin2Pulse
from rdmcore.figures.drawings import Columns, Figure, as_columns, write_figures
from rdmcore.figures.paper_molecules import MOLECULES, hydrogen_chain
from rdmcore.memory.measure.curve import MemoryCurve, memory_curve
from rdmcore.readers.xyz import parse_atoms
from rdmcore.runs.results import Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.systems.from_geometry import system_of_geometry
from rdmcore.systems.system import System

STRONG = Sin2Pulse(0.1, 0.5, cycles=3)
GENTLE = Sin2Pulse(0.02, 0.5, cycles=3)
BASES = ("STO-3G", "6-31G", "cc-pVDZ", "cc-pVTZ", "aug-cc-pVDZ", "aug-cc-pVTZ")

_curve = partial(memory_curve, noise=1e-4, horizon=5.0, memories=(0.0, 1.0, 5.0))
_PANELS = {
    "memoryless_error": r"$\varepsilon(0)$",
    "time_to_half_au": r"memory to $\varepsilon(0)/2$ (a.u.)",
    "time_to_tenth_au": r"memory to $\varepsilon(0)/10$ (a.u.)",
}

Points = Iterator[tuple[str, float | str, MemoryCurve]]  # The series, its abscissa and the curve.


def _singlets(atoms: str, basis: str, **options: Any) -> System:
    return system_of_geometry(parse_atoms(atoms), basis=basis, spin="singlet", **options)


def _driven(system: System, pulse: Sin2Pulse, share: float = 1.0) -> Trajectory:
    """Return the run from the ground state through a share of the pulse."""
    duration = share * pulse.support[1]
    steps = math.ceil(duration / 0.05)
    grid: dict[str, Any] = {"dt": duration / steps, "steps": steps, "every": steps}
    return tdci(system, pulse, **grid, sampling="magnus4", keep_state=True, progress=False)


def _thermal(system: System, temperature: float) -> RealArray:
    return np.asarray(softmax(-system.energies / temperature))


def _bonds(spacings: Iterable[float]) -> Points:
    for name, atoms, basis in (("H2", 2, "6-31G"), ("H4", 4, "STO-3G")):
        for spacing in spacings:
            system = _singlets(hydrogen_chain(atoms, spacing), basis)
            yield f"{name}/{basis}, thermal", spacing, _curve(system, _thermal(system, 0.2))
            yield f"{name}/{basis}, pulse", spacing, _curve(system, _driven(system, STRONG))


def _repulsions(values: Iterable[float]) -> Points:
    for name, sites, temperature in (("dimer", 2, 2.0), ("six sites", 6, 0.5)):
        for u in values:
            system = models.hubbard(sites, u=u).solve(spin="singlet")
            yield name, u, _curve(system, _thermal(system, temperature))


def _pulses(pulses: dict[float, Sin2Pulse]) -> Points:
    system = _singlets(MOLECULES["H2"].atoms, "6-31G")
    for value, pulse in pulses.items():
        middle = _driven(system, pulse, 0.5)
        yield "mid-pulse", value, _curve(system, middle, noise=1e-6, field=pulse)
        yield "after the pulse", value, _curve(system, _driven(system, pulse), noise=1e-6)


def _intensities(amplitudes: Iterable[float]) -> Points:
    return _pulses({float(units.to_w_cm2(a)): Sin2Pulse(a, 0.5, cycles=3) for a in amplitudes})


def _frequencies(omegas: Iterable[float]) -> Points:
    return _pulses({omega: Sin2Pulse(0.05, omega, cycles=3) for omega in omegas})


def _bases(bases: Iterable[str]) -> Points:
    for basis in bases:
        # A field along the bond reaches only these symmetries.
        system = _singlets(MOLECULES["H2"].atoms, basis, symmetry=["Ag", "B1u"], max_energy=4.0)
        gentle = partial(_curve, system, _driven(system, GENTLE), noise=1e-5)
        strong = partial(_curve, system, _driven(system, STRONG))
        yield "Q, gentle pulse", basis, gentle()
        yield "dipole, gentle pulse", basis, gentle(observables="dipole")
        yield "dipole, strong pulse", basis, strong(observables="dipole")


def _ci_spaces(names: Iterable[str]) -> Points:
    for name in names:
        formula, basis = name.split("/")
        for ci in ("cis", "fci"):
            system = _singlets(MOLECULES[formula].atoms, basis, ci=ci)
            yield ci.upper(), name, _curve(system, _driven(system, Sin2Pulse(0.05, 0.5, cycles=3)))


def _noises(noises: Iterable[float]) -> Points:
    for name, basis in (("H2", "6-31G"), ("H4", "STO-3G")):
        system = _singlets(MOLECULES[name].atoms, basis)
        run = _driven(system, STRONG)
        for noise in noises:
            yield f"{name}/{basis}", noise, _curve(system, run, noise=noise)


class _Part(NamedTuple):
    """One figure: what computes its curves, at which values, and how its x axis looks."""

    points: Callable[[Any], Points]
    values: tuple[float | str, ...] | RealArray
    column: str
    label: str
    scale: str = "linear"


PARTS = {
    "bond_length": _Part(_bonds, np.arange(5, 31) / 10, "spacing_angstrom", "bond length (Å)"),
    "repulsion": _Part(_repulsions, (0.03, 0.1, 0.3, 1.0, 3.0, 10.0), "u", "$U$ / hopping", "log"),
    "intensity": _Part(
        _intensities, np.geomspace(0.005, 0.32, 13), "w_cm2", "intensity (W/cm²)", "log"
    ),
    "frequency": _Part(_frequencies, np.arange(4, 31) / 20, "omega_au", "angular frequency (a.u.)"),
    "basis": _Part(_bases, BASES, "basis", ""),
    "ci": _Part(_ci_spaces, ("H2/6-31G", "H2/cc-pVDZ", "H4/STO-3G", "LiH/STO-3G"), "system", ""),
    "noise": _Part(_noises, 10.0 ** -np.arange(3, 10), "sigma", r"noise $\sigma$", "log"),
}


def _row(curve: MemoryCurve) -> dict[str, float]:
    with warnings.catch_warnings():  # A hidden time is NaN in the table, and one too long is inf.
        warnings.filterwarnings("ignore", "the noise hides|ε is still", AccuracyWarning)
        return {
            "excited_share": 1 - curve.prior[0],
            "noise": curve.noise,
            "memoryless_floor": curve.floor[0],
            "memoryless_error": curve.memoryless_error,
            "error_at_1_au": curve.errors[1],
            "error_at_5_au": curve.errors[2],
            "time_to_half_au": curve.time(0.5),
            "time_to_tenth_au": curve.time(0.1),
        }


def _draw(part: _Part, quick: bool, figure: Figure) -> Columns:
    points = part.points(part.values[:2] if quick else part.values)
    rows = [{"series": name, part.column: value, **_row(curve)} for name, value, curve in points]
    columns = as_columns(rows)
    axes = figure.subplots(1, len(_PANELS), sharex=True)
    line = "" if part.column == "system" else "-"
    for ax, (name, label) in zip(axes, _PANELS.items(), strict=True):
        for series, marker in zip(dict.fromkeys(columns["series"].tolist()), "os^v", strict=False):
            x, y = (columns[key][columns["series"] == series] for key in (part.column, name))
            ax.plot(x, y, marker + line, ms=3.5 if line else 6, label=series)
        ax.set(xlabel=part.label, ylabel=label, yscale="log")
        if part.scale == "log":
            ax.set_xscale("log")
        if not part.label:  # The ticks are names, which need room.
            for text in ax.get_xticklabels():
                text.set(rotation=30, horizontalalignment="right")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return columns


def memory_study(
    folder: str | Path,
    parts: Iterable[str] | None = None,
    *,
    quick: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write each part of the study as PNG, PDF and CSV, and return the paths.

    Args:
        folder: Where to write.
        parts: Some of the names in `PARTS`. By default all, which takes a few minutes.
        quick: Compute only the first two values of each part, to try the study out.
        overwrite: Replace files that exist.
    """
    if isinstance(parts, str):
        parts = [parts]
    names = [checks.choice("parts", name, PARTS) for name in (PARTS if parts is None else parts)]
    drawings = {name: ((10.5, 3.4), partial(_draw, PARTS[name], quick)) for name in names}
    return write_figures(folder, drawings, overwrite=overwrite)
