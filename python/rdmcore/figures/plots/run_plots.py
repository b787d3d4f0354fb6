"""Plots of a result against time."""

import math
from collections.abc import Sequence

import numpy as np

from rdmcore.analysis import correlation, error_measures, observables
from rdmcore.analysis.correlation import Energy, EquationOfMotion, equation_of_motion
from rdmcore.analysis.molecular_density import atomic_charges, basis_of
from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.figures.plots.axes import COLOURS, TIME, Axes, labelled_axes, positive
from rdmcore.runs.results import Propagation, Trajectory, require_result

_LEGEND_COLUMNS = 5
_DECADES = 8  # The range of a logarithmic scale of density, below the initial peak.


def _checked_pair(name: str, pair: object, size: int) -> tuple[int, int]:
    """Return the row and the column of one entry of Q."""
    indices = [checks.integer(name, index) for index in pair] if np.iterable(pair) else []
    if len(indices) != 2 or not all(0 <= index < size for index in indices):
        raise ValueError(f"{name} must be a pair of orbitals in 0..{size - 1}, got {pair!r:.70}")
    return indices[0], indices[1]


def entries(
    result: Trajectory, pairs: Sequence[tuple[int, int]] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot entries of Q: by default its diagonal. An imaginary part is dashed.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> ax = rdmcore.plot.entries(result, [(0, 0), (0, 1)])
        >>> print([line.get_label() for line in ax.lines])
        ['$Q_{0,0}$', 'Re $Q_{0,1}$', 'Im $Q_{0,1}$']
    """
    size = require_result(result).system.n_orbitals
    if pairs is not None and not np.iterable(pairs):
        raise TypeError(f"pairs must be a list of pairs of orbitals, got {pairs!r:.70}")
    chosen = [] if pairs is None else [_checked_pair("each of pairs", p, size) for p in pairs]
    ax = labelled_axes(ax, TIME, "entry of $Q$ (electrons)")
    for b, c in chosen or [(i, i) for i in range(min(size, COLOURS))]:
        name = f"$Q_{{{b},{c}}}$"
        entry = np.concatenate([rdm[:, b, c].copy() for rdm in result.pieces()])
        (line,) = ax.plot(result.times, entry.real, label=name if b == c else f"Re {name}")
        if b != c:
            ax.plot(result.times, entry.imag, "--", color=line.get_color(), label=f"Im {name}")
    ax.margins(y=0.15)
    ax.legend(loc="upper right", ncols=min(len(ax.lines), 5))
    return ax


def dipole(result: Trajectory, axis: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the electronic dipole, by default along the field's main axis.

    The field and the strength of each `Potential` have their own scale, on the right.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> ax = rdmcore.plot.dipole(result)
        >>> print(f"{ax.lines[0].get_ydata().max():.4f}")
        0.1968
    """
    moment = observables.dipole(result)
    kicks = result.drive.kicks
    sizes = np.abs(np.vstack([result.field, kicks[:, 1:4]])).max(axis=0)
    if not sizes.any():
        sizes = np.nan_to_num(np.ptp(moment, axis=0))
    main_axis = "zyx"[sizes[::-1].argmax()]  # In a tie, z wins.
    name = main_axis if axis is None else checks.choice("axis", axis, "xyz")
    ax = labelled_axes(ax, TIME, "dipole (a.u.)")
    handles = ax.plot(result.times, moment[:, "xyz".index(name)], label=rf"dipole $\mu_{name}$")
    drive = {f"field $E_{name}$": result.field[:, "xyz".index(name)]}
    for number, strength in enumerate(result.strengths.T[:COLOURS], start=1):
        drive[f"potential $f_{{{number}}}$"] = strength
    drive = {label: values for label, values in drive.items() if values.any()}
    if drive:
        handles += _drive_axes(ax, result.times, drive).lines
    marks = [ax.axvline(t, color="0.45", ls=":", label="kick") for t in kicks[:, 0] * result.dt]
    handles += marks[:1]
    ax.margins(y=0.18)
    ax.legend(handles=handles, loc="upper right", ncols=4, fontsize="small", columnspacing=1)
    return ax


def _drive_axes(ax: "Axes", times: RealArray, drive: dict[str, RealArray]) -> "Axes":
    """Plot a drive's terms on axes behind `ax`. One far weaker than another is magnified."""
    right = ax.twinx()
    kinds = dict.fromkeys(label.split()[0] for label in drive)
    right.set_ylabel(f"{', '.join(kinds)} (a.u.)")
    largest = max(np.abs(values).max() for values in drive.values())
    for number, (label, values) in enumerate(drive.items()):
        power = int(np.log10(largest) - np.log10(np.abs(values).max()))
        text = rf"{label} $\times 10^{{{power}}}$" if power else label
        colour = f"C{number}" if number else "0.6"
        right.plot(times, values * 10.0 ** min(power, 300), color=colour, lw=1, label=text)
    right.margins(y=0.18)
    right.set_zorder(ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    if right.figure.canvas.manager is not None:
        right.figure.sca(ax)  # So that pyplot's next command goes to the dipole's axes.
    return right


def _largest(sizes: RealArray) -> list[int]:
    """Return the indices, in order, of as many of the largest sizes as a plot has lines."""
    return sorted(np.argsort(-sizes)[:COLOURS].tolist())


def _with_lines(ax: "Axes", result: Trajectory, lines: dict[str, RealArray]) -> "Axes":
    """Plot lines by their labels, and leave room for the legend above them."""
    for label, values in lines.items():
        ax.plot(result.times, values, label=label)
    columns = min(len(lines), _LEGEND_COLUMNS)
    ax.margins(y=0.2 * math.ceil(len(lines) / columns))
    ax.legend(loc="upper right", ncols=columns, fontsize="small", columnspacing=1)
    return ax


def occupations(result: Trajectory, ax: "Axes | None" = None) -> "Axes":
    """Plot the largest natural occupations, which are the eigenvalues of Q.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> ax = rdmcore.plot.occupations(result)
        >>> print([f"{line.get_ydata()[0]:.4f}" for line in ax.lines])
        ['1.8944', '0.1056']
    """
    values = observables.natural_occupations(result)[:, :COLOURS]
    lines = {f"$n_{{{i + 1}}}$": column for i, column in enumerate(values.T)}
    return _with_lines(labelled_axes(ax, TIME, "natural occupation (electrons)"), result, lines)


def charges(result: Trajectory, ax: "Axes | None" = None) -> "Axes":
    """Plot the atoms' Löwdin charges: of a large molecule, the ten that change most.

    Examples:
        >>> import rdmcore
        >>> from pyscf import gto
        >>> mol = gto.M(atom="He 0 0 0; H 0 0 0.77", basis="sto-3g", charge=1, verbose=0)
        >>> run = rdmcore.tdci(rdmcore.System.from_pyscf(mol), rdmcore.Kick(0.1), dt=0.1, steps=99)
        >>> print([line.get_label() for line in rdmcore.plot.charges(run).lines])
        ['He0', 'H1']
    """
    values = atomic_charges(result)
    labels = basis_of(result.system, "charges").labels
    changes = np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
    lines = {labels[atom]: values[:, atom] for atom in _largest(changes)}
    return _with_lines(labelled_axes(ax, TIME, "Löwdin charge (e)"), result, lines)


def populations(result: Trajectory, ax: "Axes | None" = None) -> "Axes":
    """Plot the populations of the field-free states that become the largest.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 3.2, cycles=4)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep=["populations"])
        >>> print([line.get_label() for line in rdmcore.plot.populations(result).lines])
        ['state 0', 'state 1', 'state 2']
    """
    values = observables.populations(result)
    lines = {f"state {state}": values[:, state] for state in _largest(np.fmax.reduce(values))}
    return _with_lines(labelled_axes(ax, TIME, "population"), result, lines)


def survival(result: Trajectory, ax: "Axes | None" = None) -> "Axes":
    """Plot the probability that no electron has been absorbed.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=2.0)
        >>> result = rdmcore.tdci(dimer, rdmcore.Absorber([0.05, 0.05]), dt=0.1, steps=50)
        >>> print(f"{rdmcore.plot.survival(result).lines[0].get_ydata()[-1]:.4f}")
        0.3679
    """
    values = observables.survival(result)
    ax = labelled_axes(ax, TIME, r"survival $\Vert\psi\Vert^2$")
    ax.plot(result.times, values)
    if result.drive.absorber is None:  # Otherwise the axis would magnify the rounding of 1.
        ax.set_ylim(0, 1.05)
    return ax


def error(result: Trajectory, exact: Trajectory | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot MAE(t) against `exact`, and the run's own estimate of it.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> scheme = rdmcore.propagate(system, pulse, dt=0.05, steps=200, delay=20, stride=2)
        >>> ax = rdmcore.plot.error(scheme, result)
        >>> print([line.get_label() for line in ax.lines])
        ['against TDCI', 'estimate']
    """
    require_result(result)
    if exact is None and not isinstance(result, Propagation):
        raise ValueError("exact must be given for a result that has no error estimate")
    if exact is not None:
        error_measures.series_of("exact", exact)
    ax = labelled_axes(ax, TIME, "MAE of $Q$ (electrons)")
    if exact is not None:
        computed = result.times >= getattr(result, "start", 0) * result.dt
        values = positive(error_measures.mae(result, exact)[: len(result.times)])
        ax.semilogy(result.times[computed], values[computed], lw=1, label="against TDCI")
    if isinstance(result, Propagation):
        estimate = positive(result.error_estimate)
        ax.semilogy(result.times, estimate, "C1", lw=1, label="estimate", zorder=1)
    ax.legend(loc="lower right", ncols=2)
    return ax


def density(
    result: Trajectory, ax: "Axes | None" = None, *, change: bool = False, log: bool = False
) -> "Axes":
    """Plot the density against time and position: per bohr on a grid, per site on a lattice.

    Args:
        change: Plot n(t) − n(0), which shows a weak response.
        log: Use a logarithmic scale, which shows what leaves an atom.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> ax = rdmcore.plot.density(result, change=True)
        >>> print(f"{ax.collections[0].get_array().max():.4f}")
        0.1968
    """
    from matplotlib.colors import CenteredNorm, LogNorm, Normalize

    checks.boolean("change", change)
    checks.boolean("log", log)
    if change and log:
        raise ValueError("give change or log, not both: a change has either sign")
    values = observables.density(result)
    orbitals = result.system.orbitals
    if orbitals.spacing is not None and orbitals.positions is not None:
        ax = labelled_axes(ax, TIME, "z (bohr)")
        places = orbitals.positions[:, 2]
        values = values / orbitals.spacing
        label = "density (electrons / bohr)"
    else:
        ax = labelled_axes(ax, TIME, "site")
        ax.locator_params("y", integer=True)
        places = np.arange(values.shape[1], dtype=float)
        label = "density (electrons)"
    norm = Normalize()
    if change:
        values = values - values[0]
        norm = CenteredNorm()
        label = f"change of {label}"
    elif log:
        least = values[0].max() * 10.0**-_DECADES
        values = values.clip(min=least)
        norm = LogNorm(least, values[0].max())
    colours = "RdBu_r" if change else "magma"
    mesh = ax.pcolormesh(result.times, places, values.T, norm=norm, cmap=colours, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


def terms(
    result: Trajectory | EquationOfMotion,
    entry: tuple[int, int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the terms of dQ/dt and their sum: their norms, or one entry's real and imaginary parts.

    An imaginary part is dashed.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> ax = rdmcore.plot.terms(result)
        >>> print([line.get_label() for line in ax.lines])
        ['one-body', 'mean field', 'correlation', 'sum']
    """
    found = result if isinstance(result, EquationOfMotion) else equation_of_motion(result)
    size = found.one_body.shape[1]
    if entry is not None:
        entry = _checked_pair("entry", entry, size)
    name = r"$\Vert dQ/dt\Vert$" if entry is None else f"$dQ_{{{entry[0]},{entry[1]}}}/dt$"
    ax = labelled_axes(ax, TIME, f"{name} (a.u.)")
    for label, values, style in (
        ("one-body", found.one_body, {"color": "C0"}),
        ("mean field", found.mean_field, {"color": "C1"}),
        ("correlation", found.correlation, {"color": "C3"}),
        ("sum", found.total, {"color": "0.3", "lw": 0.8}),
    ):
        shown = np.linalg.norm(values, axis=(1, 2)) if entry is None else values[:, *entry]
        ax.plot(found.times, shown.real, label=label, **style)
        if entry is not None and entry[0] != entry[1]:
            ax.plot(found.times, shown.imag, "--", **style)
    ax.margins(y=0.25)
    ax.legend(loc="upper right", ncols=4)
    return ax


def energy(result: Trajectory | Energy, ax: "Axes | None" = None) -> "Axes":
    """Plot how the energy and its parts change from the first time that has a state.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> total = rdmcore.plot.energy(result).lines[-1]
        >>> print(f"{total.get_ydata()[-1]:.4f} hartree absorbed")
        0.0712 hartree absorbed
    """
    found = result if isinstance(result, Energy) else correlation.energy(result)
    first = int(np.isfinite(found.total).argmax())
    ax = labelled_axes(ax, TIME, "change of energy (hartree)")
    for name in ("one_body", "hartree", "exchange", "correlation", "field", "total"):
        values = getattr(found, name)[first:]
        label = name.replace("_", "-").replace("hartree", "Hartree")
        colour = "k" if name == "total" else None
        ax.plot(found.times[first:], values - values[0], color=colour, label=label)
    ax.margins(y=0.4)
    ax.legend(loc="upper right", ncols=3)
    return ax
